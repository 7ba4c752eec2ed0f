//! Finds the frames in what a peer sends to yamux.

/// A header is a version, a type, two bytes of flags, a stream's id and a length.
const HEADER_LEN: usize = 12;
/// The one type of frame that has a body.
const DATA: u8 = 0;

/// What a frame's header says.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) stream: u32,
    /// The length of its body.
    pub(crate) data_len: usize,
}

/// A place in a connection's bytes. It checks nothing, which is left to yamux.
#[derive(Default)]
pub(crate) struct Scanner {
    /// As much of the next header as has come.
    header: Vec<u8>,
    body_left: usize,
}

impl Scanner {
    /// Takes the next bytes, and reports each header that ends in them.
    pub(crate) fn scan(&mut self, mut bytes: &[u8], mut report: impl FnMut(Frame)) {
        while !bytes.is_empty() {
            let skipped = self.body_left.min(bytes.len());
            self.body_left -= skipped;
            bytes = &bytes[skipped..];

            let taken = (HEADER_LEN - self.header.len()).min(bytes.len());
            self.header.extend_from_slice(&bytes[..taken]);
            bytes = &bytes[taken..];

            if let &[[_, kind, ..], stream, length] = self.header.as_chunks::<4>().0 {
                self.body_left = if kind == DATA { u32::from_be_bytes(length) as usize } else { 0 };
                report(Frame { stream: u32::from_be_bytes(stream), data_len: self.body_left });
                self.header.clear();
            }
        }
    }
}
