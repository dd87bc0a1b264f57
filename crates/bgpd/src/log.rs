//! The daemon's log, on standard error.

use std::io::{self, IsTerminal, Write};

use tracing::Level;

/// Takes one event at a time. Whatever text it quotes, it can neither drive a terminal nor pass for another event.
struct Escaping;

impl Write for Escaping {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = crate::text::printable_lines(&String::from_utf8_lossy(event), "    ");
        io::stderr().write_all((text + "\n").as_bytes()).map(|()| event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn start(level: Level) {
    let logs = tracing_subscriber::fmt().with_writer(|| Escaping).with_max_level(level).with_target(false);
    // Under systemd, the journal has the time already.
    match std::env::var_os("JOURNAL_STREAM").filter(|_| !io::stderr().is_terminal()) {
        Some(_) => logs.log_internal_errors(false).without_time().init(),
        None => logs.log_internal_errors(false).init(),
    }
}
