//! What each release stored and offered must go on working.
//!
//! `tests/releases` has a folder for each: a sample of its data, and lists of its public names.
//! `make release-sample` adds that of this version. None is ever changed afterwards.

mod data;
mod names;
mod peers;
mod records;
mod sample;

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

fn releases() -> Vec<PathBuf> {
    let folders = fs::read_dir(repository().join("tests/releases")).unwrap();
    let folders: Vec<_> = folders.map(|folder| folder.unwrap().path()).collect();
    assert!(!folders.is_empty());
    folders
}

#[tokio::test]
async fn the_data_folder_of_each_release_opens_whole() {
    for release in releases() {
        data::assert_store_has_history_and_lacks_the_tail(&release);
        data::assert_folder_opens(&release).await;
    }
}

#[tokio::test]
async fn the_backup_of_each_release_restores() {
    for release in releases() {
        data::assert_backup_restores(&release).await;
    }
}

#[tokio::test]
async fn no_flag_metric_or_field_of_any_release_has_gone() {
    for (file, now) in names::all().await {
        for release in releases() {
            let then = fs::read_to_string(release.join(file)).unwrap();
            let gone: Vec<_> = then.lines().filter(|&name| !now.contains(name)).collect();
            assert!(gone.is_empty(), "{} has {gone:#?}", release.join(file).display());
        }
    }
}

#[tokio::test]
async fn a_sample_of_this_version_passes_the_same_checks() {
    let scratch = TempDir::new().unwrap();
    let folder = std::env::var_os("TROTH_SAMPLE").map_or(scratch.path().join("new"), PathBuf::from);
    fs::create_dir(&folder).expect("a sample is never overwritten");
    sample::write(&folder).await;
    for (file, names) in names::all().await {
        fs::write(folder.join(file), names.into_iter().map(|it| it + "\n").collect::<String>())
            .unwrap();
    }
    data::assert_folder_opens(&folder).await;
    data::assert_backup_restores(&folder).await;
}
