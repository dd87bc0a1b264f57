//! The probes of hop-by-hop splitting.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    weir::fuzz::hop_by_hop(bytes);
});
