//! Turns on the tests that need the public data sets when `WEIR_TEST_DATA` says where those are, and those that need
//! root when it is root who builds.

use std::os::unix::fs::MetadataExt;

fn main() {
    println!("cargo::rustc-check-cfg=cfg(test_data, as_root)");
    println!("cargo::rerun-if-env-changed=WEIR_TEST_DATA");
    if std::env::var_os("WEIR_TEST_DATA").is_some() {
        println!("cargo::rustc-cfg=test_data");
    }
    if std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0) {
        println!("cargo::rustc-cfg=as_root");
    }
}
