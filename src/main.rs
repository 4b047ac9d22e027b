fn main() -> std::process::ExitCode {
    hourgate::run()
}
