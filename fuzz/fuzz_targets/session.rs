//! The BGP state machine, under any order of events.
#![no_main]

#[path = "../../crates/session/tests/chaos/mod.rs"]
mod chaos;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    chaos::play(bytes);
});
