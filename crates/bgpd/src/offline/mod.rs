//! Commands that need no daemon and no privileges, and give the same answer for the same input and seed.

mod csv;
mod page;
pub(crate) mod replay;
