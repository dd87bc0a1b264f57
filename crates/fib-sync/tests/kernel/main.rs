//! Tests against the real kernel, each in a network namespace of its own, judged by what iproute2 shows.

mod namespace;
mod observe;
mod policy;
mod random;
mod reading;
mod tunnels;
mod writing;

/// Runs a test's body in a fresh namespace. The test harness names each thread after its test.
fn isolated(body: impl FnOnce()) {
    if namespace::enter(&["--exact", std::thread::current().name().unwrap(), "--nocapture"]) {
        body();
    }
}
