//! Named steps of a commit at which a test can stop or pause a node.
//!
//! With the `failpoints` feature, `TROTH_FAILPOINT=STEP:exit` or `STEP:pause` takes effect each
//! time that the step is reached. Without the feature this compiles to nothing.

#[cfg(not(feature = "failpoints"))]
pub(crate) async fn reach(_step: &str) {}

#[cfg(feature = "failpoints")]
pub(crate) async fn reach(step: &str) {
    use std::sync::LazyLock;
    use std::time::Duration;

    static SETTING: LazyLock<String> =
        LazyLock::new(|| std::env::var("TROTH_FAILPOINT").unwrap_or_default());

    let Some((_, action)) = SETTING.split_once(':').filter(|(name, _)| *name == step) else {
        return;
    };
    // What was sent before this step gets the time to arrive.
    tokio::time::sleep(Duration::from_millis(300)).await;
    tracing::warn!("reached failpoint {step}");
    match action {
        "exit" => std::process::exit(86),
        _ => tokio::time::sleep(Duration::from_secs(1)).await,
    }
}
