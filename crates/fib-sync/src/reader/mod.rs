//! Follows the kernel's interfaces and the routes of others.

mod foreign;
pub(crate) mod interface;
pub(crate) mod kernel;
pub(crate) mod monitor;
