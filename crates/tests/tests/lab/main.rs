//! Weir as a process, between real daemons and scripted peers, with a real kernel under it.

mod add_paths;
mod archives;
mod attributes;
mod benchmark;
mod bfd;
mod captures;
mod commands;
mod data;
mod decision;
mod deflection;
mod egress;
mod failover;
mod forwarding;
mod hop_by_hop;
mod interop;
mod mrt;
mod next_hops;
mod operations;
mod policy;
mod real_tables;
mod reload;
mod runner;
mod sessions;
mod star;
mod virtual_peering;
