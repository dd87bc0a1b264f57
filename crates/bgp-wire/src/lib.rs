//! BGP-4 messages and MRT records: bytes to values and back.
