//! `top`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_args: Args, _client: &crate::control::Client) -> anyhow::Result<()> {
    anyhow::bail!("not implemented yet")
}
