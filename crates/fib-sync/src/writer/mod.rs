//! Keeps the kernel's routes and nexthops equal to the desired ones.

mod admission;
mod batch;
mod devices;
mod failures;
pub(crate) mod fib;
mod groups;
mod members;
mod objects;
mod reconciler;
mod routes;
mod rules;
pub(crate) mod sysctl;
mod table;
