//! Generates the gRPC code with protox, so that building needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["troth/v1/troth.proto", "troth/peer/peer.proto"], ["proto"])?;
    tonic_prost_build::configure()
        .bytes(".")
        .codec_path("crate::codec::CheckedCodec")
        .type_attribute(".troth.v1.Code", "#[derive(serde::Serialize, serde::Deserialize)]")
        .type_attribute(".troth.v1.Code", "#[non_exhaustive]")
        .type_attribute(".troth.v1.NodeState", "#[non_exhaustive]")
        .type_attribute(".troth.v1.TransactionState", "#[non_exhaustive]")
        .compile_fds(files)?;
    Ok(())
}
