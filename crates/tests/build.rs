//! Turns on the tests that need the public data sets when `WEIR_TEST_DATA` says where those are.

fn main() {
    println!("cargo::rustc-check-cfg=cfg(test_data)");
    println!("cargo::rerun-if-env-changed=WEIR_TEST_DATA");
    if std::env::var_os("WEIR_TEST_DATA").is_some() {
        println!("cargo::rustc-cfg=test_data");
    }
}
