//! Shows how far a long command has come, on standard error and only if that is a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// It is wiped when dropped.
fn start(bar: ProgressBar, what: &str, figures: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{spinner}} {{msg}} {figures}")).expect("the template is ours");
    let bar = bar.with_style(style).with_message(crate::text::printable(what)).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

/// `total` is 0 where it is not known.
pub(crate) fn bytes(what: &str, total: u64) -> ProgressBar {
    start(ProgressBar::new(total), what, if total > 0 { "{wide_bar} {bytes} of {total_bytes}" } else { "{bytes}" })
}

pub(crate) fn steps(what: &str, total: u64) -> ProgressBar {
    start(ProgressBar::new(total), what, "{wide_bar} {pos} of {len}")
}

pub(crate) fn waiting(what: &str) -> ProgressBar {
    start(ProgressBar::no_length(), what, "{elapsed}")
}
