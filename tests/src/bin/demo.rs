//! What `cargo xtask demo` runs.

fn main() -> std::process::ExitCode {
    isis_lab::demo::main()
}
