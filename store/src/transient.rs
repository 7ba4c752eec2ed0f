//! Kinds whose events carry a protocol's secrets, and so are no part of anyone's history.
//!
//! No query shows one, to its recipient or to its sender, who drops it once it is delivered.

use kith_xprotocol::Kind;

use crate::Changes;

const SPACE: &str = "xp.transient";
/// What the column `history.hidden` holds for such an event.
pub(crate) const HIDDEN: u8 = 2;

/// SQL for those kinds.
macro_rules! kinds {
    () => {
        "(SELECT key FROM records WHERE space = 'xp.transient')"
    };
}
pub(crate) use kinds;

impl Changes {
    /// Says whether later events of a kind are transient.
    #[doc(hidden)]
    pub fn set_transient(self, kind: &Kind, is_transient: bool) -> Self {
        if is_transient { self.put(SPACE, kind, &true) } else { self.delete(SPACE, kind) }
    }
}
