//! Generates the client of etcd.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=etcd/etcd.proto");
    let files = protox::compile(["etcd.proto"], ["etcd"])?;
    Ok(tonic_prost_build::configure().bytes(".").build_server(false).compile_fds(files)?)
}
