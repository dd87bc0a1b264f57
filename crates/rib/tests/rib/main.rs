//! The RIB as its neighbors and the kernel see it: everything is read back from the bytes and changes it puts out.

mod behaviour;
mod harness;
mod reference;
mod security;
mod steering;
