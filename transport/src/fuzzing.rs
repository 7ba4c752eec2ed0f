use futures::FutureExt;

use crate::hello::{Card, Hello};
use crate::secure::frames::Scanner;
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

/// Finds yamux's frames, which must be the same however the bytes are cut up.
pub fn frames(bytes: &[u8]) {
    let scan = |piece_len| {
        let mut scanner = Scanner::default();
        let mut frames = Vec::new();
        for piece in bytes.chunks(piece_len) {
            scanner.scan(piece, |frame| frames.push(frame));
        }
        frames
    };
    assert_eq!(scan(5), scan(usize::MAX));
}
