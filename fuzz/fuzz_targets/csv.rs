//! CSV, with its encodings, numbers and times.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    weir::fuzz::csv(bytes);
});
