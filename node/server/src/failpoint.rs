//! Named steps at which a test can stop or pause a node, or make it misbehave.
//!
//! With the `failpoints` feature, `TROTH_FAILPOINT=STEP:exit` or `STEP:pause` takes effect each
//! time that the step is reached. Without the feature this compiles to nothing.

use std::time::Duration;

#[cfg(not(feature = "failpoints"))]
fn action(_step: &str) -> Option<&'static str> {
    None
}

#[cfg(feature = "failpoints")]
fn action(step: &str) -> Option<&'static str> {
    static SETTING: std::sync::LazyLock<String> =
        std::sync::LazyLock::new(|| std::env::var("TROTH_FAILPOINT").unwrap_or_default());
    SETTING.strip_prefix(step)?.strip_prefix(':')
}

pub(crate) fn is_set(step: &str) -> bool {
    action(step).is_some()
}

pub(crate) async fn reach(step: &str) {
    let Some(action) = action(step) else { return };
    // What was sent before this step gets the time to arrive.
    tokio::time::sleep(Duration::from_millis(300)).await;
    tracing::warn!("reached failpoint {step}");
    match action {
        "exit" => std::process::exit(86),
        _ => tokio::time::sleep(Duration::from_secs(1)).await,
    }
}
