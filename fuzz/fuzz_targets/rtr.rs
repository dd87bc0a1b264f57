//! An RPKI cache's answers.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    weir::fuzz::rtr(bytes);
});
