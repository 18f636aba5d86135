use std::fs;
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;
use troth_client::limits::{KEY_BYTES, VALUE_BYTES};

use super::part::Draft;
use super::*;

const ID: &str = "00000000000000aa";
const OTHER_ID: &str = "00000000000000bb";

/// Stores a part for each row, and no manifest.
async fn unpublished(folder: &Path, id: &str, rows: &[(&[u8], &[u8])]) -> Backup {
    let files = Location::Folder(folder.into()).open().unwrap();
    let mut manifest = Manifest { id: id.into(), ..Manifest::default() };
    let mut fingerprint = Fingerprint::new();
    for (number, (key, value)) in rows.iter().enumerate() {
        let mut draft = Draft::default();
        draft.add(key, value);
        fingerprint.add(key, value);
        let file = part::file_name(id, number);
        manifest.parts.push(create::store(&files, draft, file).await.unwrap());
    }
    (manifest.totals, manifest.rows_sha256) = fingerprint.finish();
    Backup { files, manifest }
}

async fn two_parts() -> (TempDir, Backup) {
    let folder = TempDir::new().unwrap();
    let backup = unpublished(folder.path(), ID, &[(b"a", b"1"), (b"b\xff", b"")]).await;
    backup.publish().await.unwrap();
    (folder, backup)
}

async fn verify(folder: &TempDir) -> Result<(), String> {
    let verified =
        async { Backup::open(&Location::Folder(folder.path().into())).await?.verify(&()).await };
    verified.await.map_err(|error| format!("{error:#}"))
}

fn names(folder: &TempDir) -> Vec<String> {
    let entries = fs::read_dir(folder.path()).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[tokio::test]
async fn any_flipped_bit_truncation_or_missing_file_is_found_and_named() {
    let (folder, _) = two_parts().await;
    for name in names(&folder) {
        let path = folder.path().join(&name);
        let sound = fs::read(&path).unwrap();
        for at in 0..sound.len() {
            let mut flipped = sound.clone();
            flipped[at] ^= 1 << (at % 8);
            for damaged in [&flipped[..], &sound[..at]] {
                fs::write(&path, damaged).unwrap();
                let error = verify(&folder).await.unwrap_err();
                assert!(error.contains(&name) || error.contains("format version"), "{error}");
            }
        }
        fs::remove_file(&path).unwrap();
        let error = verify(&folder).await.unwrap_err();
        assert!(error.contains(&name) && error.contains("incomplete"), "{error}");
        fs::write(&path, sound).unwrap();
        verify(&folder).await.unwrap();
    }
}

#[tokio::test]
async fn a_manifest_that_omits_or_reorders_parts_is_refused_even_if_sealed() {
    let (folder, Backup { manifest, .. }) = two_parts().await;
    let [first, second] = [0, 1].map(|number| manifest.parts[number].clone());
    for parts in [vec![first.clone()], vec![second, first]] {
        let sealed = Manifest { parts, ..manifest.clone() }.seal().unwrap();
        fs::write(folder.path().join(manifest::FILE), sealed).unwrap();
        assert!(verify(&folder).await.unwrap_err().contains("do not hold the rows"));
    }
}

#[test]
fn a_later_version_is_refused_by_its_number_whatever_else_it_holds() {
    let later = br#"{"format": "troth-backup", "version": 2, "parts": "elsewhere"}"#;
    assert!(Manifest::unseal(later).unwrap_err().to_string().contains("format version 2"));
}

#[tokio::test]
async fn the_largest_row_fits_a_part_that_is_all_but_full_of_noise() {
    let mut noise = vec![0; VALUE_BYTES];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut noise).unwrap();
    let mut draft = Draft::default();
    draft.add(b"", &noise[9..]);
    assert!(!draft.is_full());
    noise.reverse();
    draft.add(&noise[..KEY_BYTES], &noise);

    let (_folder, backup) = two_parts().await;
    let part = create::store(&backup.files, draft, "largest".into()).await.unwrap();
    assert!(backup.read(&part).await.unwrap().ends_with(&noise));
}

#[tokio::test]
async fn of_two_backups_to_one_place_the_first_to_finish_is_all_that_remains() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("part-01-2.zst"), "somebody else's").unwrap();
    let _abandoned = unpublished(folder.path(), "00000000000000cc", &[(b"a", b"0")]).await;
    unpublished(folder.path(), ID, &[(b"a", b"1")]).await.publish().await.unwrap();
    let late = unpublished(folder.path(), OTHER_ID, &[(b"a", b"2")]).await;
    assert!(late.publish().await.unwrap_err().to_string().contains("already holds a backup"));

    assert_eq!(names(&folder), [manifest::FILE, &part::file_name(ID, 0), "part-01-2.zst"]);
    verify(&folder).await.unwrap();
}

#[tokio::test]
async fn a_manifest_that_is_sent_twice_keeps_its_parts() {
    let (folder, backup) = two_parts().await;
    backup.publish().await.unwrap();
    verify(&folder).await.unwrap();
}

#[tokio::test]
async fn a_series_keeps_its_latest_whole_backups_and_whatever_is_not_its_own() {
    let folder = TempDir::new().unwrap();
    let series = Series(Location::Folder(folder.path().into()));
    assert!(series.latest().await.unwrap_err().to_string().contains("no whole backup"));
    let place = |second| series.place_at(std::time::UNIX_EPOCH + Duration::from_secs(second));
    let other = Location::Folder(folder.path().join("0-by-hand"));
    let whole = [place(1), place(3), place(4), place(5), other, place(0)];
    for location in whole.iter().chain(&[place(2), place(6)]) {
        let path = location.to_string();
        fs::create_dir(&path).unwrap();
        let mut backup = unpublished(path.as_ref(), ID, &[(b"a", b"1")]).await;
        backup.manifest.cluster = if *location == place(0) { "lost" } else { "ours" }.into();
        if whole.contains(location) {
            backup.publish().await.unwrap();
        }
    }
    fs::write(format!("{}/notes", place(3)), "mine").unwrap();

    assert_eq!(series.latest().await.unwrap(), place(5));
    let behind_the_clock = series.prune(&place(4), 1.try_into().unwrap()).await.unwrap_err();
    assert!(behind_the_clock.to_string().contains("5Z is dated after the new backup"));
    assert_eq!(series.prune(&place(5), 2.try_into().unwrap()).await.unwrap(), [place(3), place(1)]);
    let kept = [0, 3, 4, 5, 6].map(|second| format!("19700101T00000{second}Z"));
    assert_eq!(names(&folder)[1..], kept);
    assert_eq!(fs::read_dir(place(3).to_string()).unwrap().count(), 1);
    for location in &whole[2..] {
        Backup::open(location).await.unwrap().verify(&()).await.unwrap();
    }
}
