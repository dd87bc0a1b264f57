mod arbiter;
mod controller;
mod optimality;
mod properties;
mod targets;
mod traces;
