//! Help, bad arguments, and addresses that lead nowhere.

use troth_testbed::Port;

use crate::rig::{Finished, Program, Rig, troth};

/// Aims the command at a port that nothing listens on, unless it names another.
async fn run(args: &[&str]) -> Finished {
    let nowhere = Port::reserve().unwrap();
    Program::start(troth(args).env("TROTH_URL", nowhere.address())).finish().await
}

#[tokio::test]
async fn help_lists_every_command_and_version_names_the_release() {
    let help = run(&["--help"]).await.succeeds();
    for command in ["dev", "serve", "init", "status", "get", "put", "delete", "scan", "txn", "xa"] {
        assert!(help.contains(&format!("\n  {command} ")), "{help}");
        assert!(run(&[command, "--help"]).await.succeeds().contains(&format!("troth {command}")));
    }
    let version = run(&["--version"]).await.succeeds();
    assert_eq!(version, format!("troth {}\n", env!("CARGO_PKG_VERSION")));
}

#[tokio::test]
async fn a_bad_command_line_exits_with_two_and_names_the_mistake() {
    for (args, mistake) in [
        (&[][..], "Usage"),
        (&["fetch"], "fetch"),
        (&["get"], "<KEY>"),
        (&["put", "apple"], "<VALUE>"),
        (&["serve"], "--data"),
        (&["init", "--replicas", "0"], "--replicas"),
        (&["dev", "--port", "0", "--nodes", "0"], "--nodes"),
        (&["status", "--timeout", "soon"], "positive number of seconds"),
        (&["status", "--timeout", "0"], "positive number of seconds"),
        (&["xa", "commit"], "<XID>"),
    ] {
        let Finished { code, stdout, stderr } = run(args).await;
        assert_eq!((code, stdout.len()), (Some(2), 0), "{args:?}");
        assert!(stderr.contains(mistake), "{args:?}: {stderr}");
    }
}

#[tokio::test]
async fn every_client_command_names_an_address_that_nothing_listens_on() {
    let nowhere = Port::reserve().unwrap();
    for command in [
        "init",
        "status",
        "get k",
        "put k v",
        "delete k",
        "scan",
        "txn list",
        "txn abort 1",
        "xa list",
        "xa commit x",
        "xa rollback x",
    ] {
        let flags = ["--timeout", "0.3", "--url", nowhere.address()];
        let args: Vec<&str> = command.split(' ').chain(flags).collect();
        run(&args).await.fails_with(&[nowhere.address()]);
    }
}

#[tokio::test]
async fn a_malformed_url_is_quoted() {
    run(&["status", "--url", "troth://127.0.0.1:port"]).await.fails_with(&["127.0.0.1:port"]);
}

#[tokio::test]
async fn the_metrics_port_is_told_apart_from_the_client_port() {
    let rig = Rig::one_node().await;
    let wrong = rig[0].http_address();
    run(&["status", "--timeout", "2", "--url", wrong])
        .await
        .fails_with(&[wrong, "not a Troth node"]);
}

#[tokio::test]
async fn the_url_comes_from_the_flag_or_else_the_environment() {
    let rig = Rig::one_node().await;
    run(&["put", "apple", "red", "--url", rig[0].address()]).await.succeeds();
    let get = Program::start(troth(&["get", "apple"]).env("TROTH_URL", rig.url()));
    assert_eq!(get.finish().await.succeeds(), "red\n");
}

#[tokio::test]
async fn the_commands_of_the_python_package_say_that_they_need_it() {
    for command in ["global", "worker"] {
        let without_python = Program::start(troth(&[command, "--help"]).env("PATH", ""));
        without_python.finish().await.fails_with(&[command, "Python package"]);
    }
}
