//! The configuration file, with its policies and patterns.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    weir::fuzz::config(bytes);
});
