//! The connectors against real services. `make test` starts them.

mod conformance;
mod databases;
mod external;
mod extremes;
mod files;
mod fuzz;
mod http;
mod kafka;
mod kafka_failover;
mod kafka_fencing;
mod kafka_format;
mod scripted;
mod secrets;
mod source;
mod source_security;
mod source_topics;
mod stored;
mod udp;
