//! The `kith` program, for the tests beside this file to run.

fn main() -> std::process::ExitCode {
    kith_cli::main()
}
