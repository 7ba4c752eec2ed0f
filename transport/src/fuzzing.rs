use futures::FutureExt;

use crate::hello::{Card, Hello};
use crate::{AddressPolicy, Scope, decode_addresses, encode_addresses, frame};

/// Reads a framed hello, and a card, and the addresses in each.
pub fn hello(bytes: &[u8]) {
    let hello = frame::read::<Hello>(&mut { bytes }, 1 << 16).now_or_never().and_then(Result::ok);
    let card = frame::read::<Card>(&mut { bytes }, 1 << 10).now_or_never().and_then(Result::ok);
    let lists = hello
        .into_iter()
        .flat_map(|it| [it.observed, it.listening])
        .chain(card.map(|it| it.listening));
    for addresses in lists.map(|list| decode_addresses(&list)) {
        assert_eq!(decode_addresses(&encode_addresses(&addresses)), addresses);
        let global = AddressPolicy::new(&[]).filter(addresses, Scope::Global);
        assert!(global.iter().all(|it| !it.ip().is_loopback()
            && !it.ip().is_unspecified()
            && !it.ip().is_multicast()));
    }
}
