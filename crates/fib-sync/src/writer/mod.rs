//! Keeps the kernel's routes and nexthops equal to the desired ones.

mod batch;
mod failures;
pub(crate) mod fib;
mod groups;
mod objects;
mod reconciler;
mod routes;
pub(crate) mod sysctl;
mod table;
