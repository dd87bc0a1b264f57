//! The kernel's messages.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    fib_sync::fuzz(bytes);
});
