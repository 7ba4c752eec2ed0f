use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use kith_identity::{MachineId, UnixTime};
use kith_teams::{Name, TeamId};
use kith_transport::{decode_addresses, encode_addresses};

const PREFIX: &str = "kith://join/";
const VERSION: u8 = 1;
/// The version of a link to a team, which has the team's id and name before all else.
const TEAM_VERSION: u8 = 2;
const CHECKSUM_LEN: usize = 4;
/// Set in the length of an address that is a relay's.
const RELAY: u8 = 0x80;

/// A link with which one other node can meet this one, and both become contacts. Or one with
/// which agents [join a team](crate::Teams::join).
///
/// Whoever holds it can use it, so it is absent from `Debug`.
#[derive(Clone, PartialEq, Eq)]
pub struct Invitation {
    pub(super) machine: MachineId,
    pub(crate) team: Option<(TeamId, Name)>,
    pub(crate) secret: [u8; 16],
    pub(super) expires: UnixTime,
    pub(super) addresses: Vec<SocketAddr>,
    /// Without their ids, which would nearly double the link and are learnt on dialling.
    pub(super) relays: Vec<SocketAddr>,
}

impl Invitation {
    /// When the invitation can no longer be used.
    pub fn expires(&self) -> UnixTime {
        self.expires
    }

    /// The name of the team that it is for, if it is for one.
    pub fn team(&self) -> Option<&Name> {
        self.team.as_ref().map(|(_, name)| name)
    }

    fn read_team(body: &[u8]) -> Option<Self> {
        let (id, rest) = body.split_first_chunk()?;
        let (length, rest) = rest.split_first()?;
        let (name, rest) = rest.split_at_checked(usize::from(*length))?;
        let team = Some(((*id).into(), str::from_utf8(name).ok()?.parse().ok()?));
        Some(Self { team, ..Self::read(rest)? })
    }

    fn read(body: &[u8]) -> Option<Self> {
        let (machine, rest) = body.split_first_chunk()?;
        let (secret, rest) = rest.split_first_chunk()?;
        let (expires, mut rest) = rest.split_first_chunk()?;
        let mut addresses = Vec::new();
        let mut relays = Vec::new();
        while let [head, tail @ ..] = rest {
            let (address, tail) = tail.split_at_checked(usize::from(head & !RELAY))?;
            if head & RELAY == 0 { &mut addresses } else { &mut relays }.push(address.to_vec());
            rest = tail;
        }
        Some(Self {
            machine: (*machine).into(),
            team: None,
            secret: *secret,
            expires: UnixTime::from_secs(u32::from_be_bytes(*expires).into()),
            addresses: decode_addresses(&addresses),
            relays: decode_addresses(&relays),
        })
    }
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let expires = u32::try_from(self.expires.as_secs()).unwrap_or(u32::MAX);
        let start = match &self.team {
            None => vec![VERSION],
            Some((id, name)) => {
                let name = name.as_str().as_bytes();
                [&[TEAM_VERSION], id.as_ref(), &[name.len() as u8], name].concat()
            }
        };
        let mut bytes =
            [&start, self.machine.as_ref(), &self.secret, &expires.to_be_bytes()].concat();
        for (flag, list) in [(0, &self.addresses), (RELAY, &self.relays)] {
            for address in encode_addresses(list) {
                bytes.push(flag | address.len() as u8);
                bytes.extend(address);
            }
        }
        bytes.extend(checksum(&bytes));
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Invitation {
    type Err = InvalidInvitation;

    /// White space is skipped, since mail and chat wrap long lines.
    fn from_str(text: &str) -> Result<Self, InvalidInvitation> {
        let text: String = text.split_whitespace().collect();
        let encoded = text
            .split_at_checked(PREFIX.len())
            .filter(|(prefix, _)| prefix.eq_ignore_ascii_case(PREFIX));
        let bytes = URL_SAFE_NO_PAD
            .decode(encoded.ok_or(InvalidInvitation::NotALink)?.1)
            .unwrap_or_default();
        match bytes.split_last_chunk().filter(|(body, sum)| checksum(body) == **sum) {
            Some(([VERSION, body @ ..], _)) => Self::read(body).ok_or(InvalidInvitation::Mistyped),
            Some(([TEAM_VERSION, body @ ..], _)) => {
                Self::read_team(body).ok_or(InvalidInvitation::Mistyped)
            }
            Some(([_, ..], _)) => Err(InvalidInvitation::TooNew),
            _ => Err(InvalidInvitation::Mistyped),
        }
    }
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Invitation").field("machine", &self.machine).finish_non_exhaustive()
    }
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_LEN] {
    *blake3::hash(bytes).as_bytes().first_chunk().expect("a hash is longer")
}

/// Text that is not an [`Invitation`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InvalidInvitation {
    #[error("that is not an invitation, or its start is mistyped: one begins with {PREFIX}")]
    NotALink,
    #[error("the invitation is mistyped or cut short. Copy the whole link again")]
    Mistyped,
    #[error("the invitation is from a later Kith. Upgrade Kith to use it")]
    TooNew,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slip_of_one_character_is_caught() {
        let invitation = Invitation {
            machine: [7; 32].into(),
            team: Some(([8; 32].into(), "acme".parse().unwrap())),
            secret: [9; 16],
            expires: UnixTime::from_secs(2_000_000_000),
            addresses: vec!["[2600::1]:7420".parse().unwrap()],
            relays: vec!["11.0.0.1:7420".parse().unwrap()],
        };
        let link = invitation.to_string();
        assert_eq!(format!(" {}\n{}\n", &link[..40], &link[40..]).parse(), Ok(invitation));
        for at in PREFIX.len()..link.len() {
            let before = &link[..at];
            let after = &link[at + 1..];
            let other = if link[at..].starts_with('A') { 'B' } else { 'A' };
            for slip in
                [before.into(), format!("{before}{after}"), format!("{before}{other}{after}")]
            {
                assert_eq!(slip.parse::<Invitation>(), Err(InvalidInvitation::Mistyped), "{slip}");
            }
        }
    }
}
