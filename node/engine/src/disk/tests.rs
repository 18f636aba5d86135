use std::fs;

use super::*;
use crate::Error;

#[test]
fn a_folder_is_locked_until_its_last_file_is_closed() {
    let folder = tempfile::tempdir().unwrap();
    let disk = OsDisk::lock(folder.path(), ()).unwrap();
    let file = disk.create("wal/file").unwrap();
    drop(disk);

    let refusal = OsDisk::lock(folder.path(), ()).unwrap_err();
    assert!(matches!(&refusal, Error::InUse { path } if path == folder.path()), "{refusal}");
    drop(file);
    assert_eq!(OsDisk::lock(folder.path(), ()).unwrap().list("wal").unwrap(), ["file"]);
}

#[test]
fn a_file_in_the_place_of_the_folder_is_named_and_left_alone() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "mine").unwrap();
    let refusal = OsDisk::lock(file.path(), ()).unwrap_err().to_string();
    assert!(refusal.contains(file.path().to_str().unwrap()), "{refusal}");
    assert_eq!(fs::read(&file).unwrap(), b"mine");
}

#[test]
fn a_sealed_file_is_replaced_whole_or_not_at_all() {
    let (old, new) = ("old".repeat(500), "new".repeat(500));
    let mut random = fastrand::Rng::with_seed(1);
    for changes in 0.. {
        let disk = MemoryDisk::default();
        write_sealed(&disk, "node", &old).unwrap();
        disk.fail_after(changes);
        let is_written = write_sealed(&disk, "node", &new).is_ok();
        let found: Option<String> = read_sealed(&disk.crash(|| random.bool()), "node").unwrap();
        assert_eq!(found.as_ref(), Some(if is_written { &new } else { &old }));
        if is_written {
            break;
        }
    }
}

#[test]
fn a_sealed_file_that_is_damaged_or_of_an_unknown_version_is_refused() {
    let read_after_writing = |offset, byte| {
        let disk = MemoryDisk::default();
        write_sealed(&disk, "node", &"value").unwrap();
        disk.open("node").unwrap().unwrap().write_at(offset, &[byte]).unwrap();
        read_sealed::<String>(&disk, "node").unwrap_err().to_string()
    };
    assert!(read_after_writing(0, b'x').starts_with("node is damaged"));
    assert!(read_after_writing(8, 9).starts_with("node has format version 9"));
    assert!(read_after_writing(18, b'x').starts_with("node is damaged: its checksum"));
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_tears_the_rest_by_sector() {
    let disk = MemoryDisk::default();
    let file = disk.create("file").unwrap();
    file.write_at(0, &[1; 1024]).unwrap();
    file.sync().unwrap();
    file.write_at(500, &[2; 24]).unwrap();

    let mut survivors = [false, true].into_iter();
    let after = disk.crash(|| survivors.next().unwrap());
    let found = after.open("file").unwrap().unwrap().read_all().unwrap();
    assert_eq!(found, [&[1; 512][..], &[2; 12], &[1; 500]].concat());
    assert!(file.sync().is_err());
}
