fn main() -> std::process::ExitCode {
    isis_agent::commands::main()
}
