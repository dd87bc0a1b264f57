//! Weir as a process, between real daemons and scripted peers, with a real kernel under it.

mod archives;
mod captures;
mod data;
mod runner;
