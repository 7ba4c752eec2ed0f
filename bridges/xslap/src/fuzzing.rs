use crate::command::Command;
use crate::frame::{self, Incoming, Records, Splitter};

/// Splits `bytes` into records, reads each, and parses any command among its arguments.
pub fn records(bytes: &[u8]) {
    let mut splitter = Splitter::new(2048);
    for piece in bytes.chunks(61) {
        splitter.push(piece);
        while let Some(Ok(record)) = splitter.pop().transpose() {
            let _ = frame::check_handshake(&record);
            let Ok(Incoming::Invocation(call)) = Incoming::read(&record) else { continue };
            for line in
                call.arguments.iter().filter_map(|it| serde_json::from_str::<String>(it.get()).ok())
            {
                let details = line.parse::<Command>().err().unwrap_or_default();
                let written = Records::default().invoke("A", &line).fail(&call, &details).take();
                let count = written.iter().filter(|byte| **byte == 0x1e).count();
                assert_eq!(
                    count,
                    1 + usize::from(call.id.is_some()),
                    "a client's text ended a record"
                );
            }
        }
    }
}
