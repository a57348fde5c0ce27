//! Builds the XDP programs that the tests and the benchmark set beside the filter.

fn main() {
    isis_ebpf_builder::embed("isis-lab-xdp");
}
