//! Marks the tests that need `WEIR_TEST_DATA` as ignored when it is not set.

fn main() {
    println!("cargo::rerun-if-env-changed=WEIR_TEST_DATA");
    println!("cargo::rustc-check-cfg=cfg(test_data)");
    if std::env::var_os("WEIR_TEST_DATA").is_some() {
        println!("cargo::rustc-cfg=test_data");
    }
}
