//! As much of UPnP as it takes to have a port forwarded.
//!
//! Any device on the LAN can answer a search. `igd-next` fetches whatever address that names, reads
//! without bound, and overflows the stack on deep XML. Here a device is asked only at its own
//! address, and what it says is bounded.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use reqwest::header;
use tokio::net::UdpSocket;
use url::Url;
use xml::ParserConfig;
use xml::reader::XmlEvent;

use crate::http;

const SEARCH: &str = "M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nMX: 2\r\n\
    ST: urn:schemas-upnp-org:device:InternetGatewayDevice:1\r\n\r\n";
const SERVICES: [&str; 3] = [
    "urn:schemas-upnp-org:service:WANIPConnection:1",
    "urn:schemas-upnp-org:service:WANIPConnection:2",
    "urn:schemas-upnp-org:service:WANPPPConnection:1",
];
const REQUEST_TIME: Duration = Duration::from_secs(2);
const MAX_BODY_LEN: usize = 64 * 1024;
const MAX_DEPTH: usize = 32;
const ONLY_PERMANENT_LEASES: &str = "725";

pub(super) struct Gateway {
    pub(super) address: SocketAddr,
    control: Url,
    service: &'static str,
}

impl Gateway {
    /// Waits for a router whose address `is_acceptable`. The caller decides how long.
    pub(super) async fn search(is_acceptable: impl Fn(SocketAddr) -> bool) -> Option<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await.ok()?;
        let mut packet = [0; 1500];
        socket.send_to(SEARCH.as_bytes(), (Ipv4Addr::new(239, 255, 255, 250), 1900)).await.ok()?;
        loop {
            let (length, source) = socket.recv_from(&mut packet).await.ok()?;
            if is_acceptable(source)
                && let Some(location) = location(&packet[..length])
                && let Some(gateway) = Self::described_at(location, source.ip()).await
            {
                return Some(gateway);
            }
        }
    }

    async fn described_at(location: Url, device: IpAddr) -> Option<Self> {
        address_of(&location, device)?;
        let (_, fields) = exchange(&location, None).await?;
        let base =
            field(&fields, "URLBase").and_then(|base| Url::parse(base).ok()).unwrap_or(location);
        fields.split(|(name, _)| name == "service").find_map(|fields| {
            let service =
                SERVICES.into_iter().find(|known| field(fields, "serviceType") == Some(known))?;
            let control = base.join(field(fields, "controlURL")?).ok()?;
            Some(Self { address: address_of(&control, device)?, control, service })
        })
    }

    /// Says whether the router now forwards its `port` to `local`.
    pub(super) async fn add_port(
        &self,
        protocol: &str,
        port: u16,
        local: SocketAddr,
        lease: Duration,
    ) -> bool {
        let add = async |seconds: u64| {
            let target = format!(
                "<NewInternalPort>{}</NewInternalPort><NewInternalClient>{}</NewInternalClient>\
                 <NewEnabled>1</NewEnabled><NewPortMappingDescription>Kith</NewPortMappingDescription>\
                 <NewLeaseDuration>{seconds}</NewLeaseDuration>",
                local.port(),
                local.ip()
            );
            self.act("AddPortMapping", protocol, port, &target).await
        };
        match add(lease.as_secs()).await {
            Err(code) if code == ONLY_PERMANENT_LEASES => add(0).await.is_ok(),
            outcome => outcome.is_ok(),
        }
    }

    pub(super) async fn remove_port(&self, protocol: &str, port: u16) {
        let _ = self.act("DeletePortMapping", protocol, port, "").await;
    }

    /// The error is the router's code, if it gave one.
    async fn act(&self, action: &str, protocol: &str, port: u16, more: &str) -> Result<(), String> {
        let service = self.service;
        let envelope = format!(
            "<?xml version=\"1.0\"?><s:Envelope xmlns:s=\"http://schemas.xmlsoap.org/soap/envelope/\" \
             s:encodingStyle=\"http://schemas.xmlsoap.org/soap/encoding/\"><s:Body>\
             <u:{action} xmlns:u=\"{service}\"><NewRemoteHost></NewRemoteHost>\
             <NewExternalPort>{port}</NewExternalPort><NewProtocol>{protocol}</NewProtocol>{more}\
             </u:{action}></s:Body></s:Envelope>"
        );
        let call = Some((format!("\"{service}#{action}\""), envelope));
        match exchange(&self.control, call).await.unwrap_or_default() {
            (true, _) => Ok(()),
            (false, fields) => Err(field(&fields, "errorCode").unwrap_or_default().to_owned()),
        }
    }
}

fn location(answer: &[u8]) -> Option<Url> {
    let mut headers = str::from_utf8(answer).ok()?.lines().filter_map(|line| line.split_once(':'));
    Url::parse(headers.find(|(name, _)| name.eq_ignore_ascii_case("location"))?.1.trim()).ok()
}

/// Where a URL leads, if that is to the device itself.
fn address_of(url: &Url, device: IpAddr) -> Option<SocketAddr> {
    let is_own = url.scheme() == "http" && url.host_str()?.parse() == Ok(device);
    is_own.then_some((device, url.port_or_known_default()?).into())
}

/// A GET, or a POST of a SOAP action and its envelope. Gives whether it succeeded, and the reply.
///
/// The caller must have checked the URL with [`address_of`].
async fn exchange(url: &Url, call: Option<(String, String)>) -> Option<(bool, Fields)> {
    let client = http::plain_client().http1_title_case_headers().timeout(REQUEST_TIME);
    let client = client.build().ok()?;
    let request = match call {
        None => client.get(url.clone()),
        Some((action, envelope)) => client
            .post(url.clone())
            .header("soapaction", action)
            .header(header::CONTENT_TYPE, "text/xml; charset=\"utf-8\"")
            .body(envelope),
    };
    let response = request.header(header::CONNECTION, "close").send().await.ok()?;
    let is_success = response.status().is_success();
    Some((is_success, fields(&http::read_body(response, MAX_BODY_LEN).await.ok()?)))
}

/// Each element's name and text, in the order in which they end.
type Fields = Vec<(String, String)>;

/// It stops at the first fault, and keeps what came before.
fn fields(document: &[u8]) -> Fields {
    let config = ParserConfig::new().trim_whitespace(true).cdata_to_characters(true);
    let mut fields = Vec::new();
    let mut text = String::new();
    let mut depth = 0;
    for event in config.max_entity_expansion_length(1024usize).create_reader(document) {
        match event {
            Ok(XmlEvent::StartElement { .. }) if depth < MAX_DEPTH => depth += 1,
            Ok(XmlEvent::StartElement { .. }) | Err(_) => break,
            Ok(XmlEvent::Characters(characters)) if characters.len() <= 1024 => text = characters,
            Ok(XmlEvent::EndElement { name }) => {
                depth -= 1;
                fields.push((name.local_name, std::mem::take(&mut text)));
            }
            Ok(_) => {}
        }
    }
    fields
}

fn field<'a>(fields: &'a [(String, String)], name: &str) -> Option<&'a str> {
    fields.iter().find(|(own, _)| own == name).map(|(_, text)| text.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_is_asked_only_at_its_own_address() {
        let device = "192.168.1.1".parse().unwrap();
        let base = Url::parse("http://192.168.1.1:5000/a/b.xml").unwrap();
        let port = |control| {
            address_of(&base.join(control).unwrap(), device).map(|address| address.port())
        };
        assert_eq!(
            ["/ctl", "ctl", "@10.0.0.9/", "http://192.168.1.1/"].map(port),
            [5000, 5000, 5000, 80].map(Some)
        );
        assert_eq!(
            ["//127.0.0.1/", "http://192.168.1.1@10.0.0.9/", "ftp://192.168.1.1/"].map(port),
            [None; 3]
        );
    }

    #[test]
    fn deep_xml_is_cut_short() {
        let deep =
            format!("<r><e:errorCode xmlns:e='x'> 725 </e:errorCode>{}", "<a>".repeat(20_000));
        assert_eq!(fields(deep.as_bytes()), [("errorCode".to_owned(), "725".to_owned())]);
    }
}
