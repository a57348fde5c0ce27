//! What the agent asks of the kernel.

pub mod bpf;
pub mod bpf_link;
pub mod heap;
pub mod host;
pub mod link;
pub mod listener;
pub mod log;
pub mod mounts;
pub mod netlink;
pub mod supervision;
