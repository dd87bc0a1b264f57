//! Prefix sets in the dialects of bgpq4.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    weir::fuzz::prefix_file(bytes);
});
