//! Builds the XDP program, which `dataplane` embeds.

fn main() {
    isis_ebpf_builder::embed("isis-xdp");
}
