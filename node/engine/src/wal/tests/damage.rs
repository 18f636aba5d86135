//! Telling a torn tail, which is cut, from damage, which stops the node.

use super::*;
use crate::disk::File;

fn name(segment: u64) -> String {
    format!("wal/{segment:020}.log")
}

fn file(disk: &MemoryDisk, segment: u64) -> Arc<dyn File> {
    disk.open(&name(segment)).unwrap().unwrap()
}

fn place(wal: &Wal, index: u64) -> Place {
    wal.state.lock().index.groups[&GROUP].entries(index..index + 1).next().unwrap().1
}

fn flip(disk: &MemoryDisk, segment: u64, offset: u32) {
    let byte = file(disk, segment).read_all().unwrap()[offset as usize];
    file(disk, segment).write_at(offset.into(), &[!byte]).unwrap();
}

/// Opens the log, which must fail and change nothing.
fn refusal(disk: &Arc<MemoryDisk>) -> String {
    let files = || {
        let numbers = segment::list(&**disk).unwrap().into_iter();
        numbers.map(|n| (n, file(disk, n).read_all().unwrap())).collect::<Vec<_>>()
    };
    let before = files();
    let error = Wal::open(disk.clone(), OPTIONS).err().expect("the log was opened");
    assert!(files() == before);
    error.to_string()
}

#[test]
fn a_torn_tail_is_cut_for_good_even_with_sound_frames_after_it() {
    let mut random = fastrand::Rng::with_seed(1);
    let garbage: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(300).collect();
    for (offset, tear) in [(0, &[0; 300][..]), (200, &[0; 50]), (0, &garbage), (0, &[0xff; 4])] {
        let (disk, wal) = new_log();
        append_synced(&wal, 0..1);
        wal.append(GROUP, [entry(1), entry(2), entry(3)]);
        disk.fail_after(1);
        wal.sync().unwrap_err();
        let disk = Arc::new(disk.crash(|| true));
        file(&disk, 1).write_at((place(&wal, 1).offset + offset).into(), tear).unwrap();

        let reopened = Wal::open(disk.clone(), OPTIONS).unwrap();
        assert_holds(&reopened, 0..1);
        // With its markers, this ends just where the old entry 3 began.
        let room = place(&wal, 3).offset - place(&wal, 1).offset - 2 * record::MARKER_BYTES;
        let overhead = place(&wal, 1).len - 300;
        let filler = Entry { payload: vec![9; (room - overhead) as usize].into(), ..entry(1) };
        reopened.append(GROUP, [filler.clone()]);
        reopened.sync().unwrap();
        let last = Wal::open(disk, OPTIONS).unwrap().group_state(GROUP).last;
        assert_eq!(last, Some(filler.id));
    }
}

#[test]
fn a_value_that_looks_like_a_marker_does_not_make_a_torn_tail_damage() {
    let (disk, wal) = new_log();
    let payload = Record::Synced { salt: [0; 8] }.frame().into();
    wal.append(GROUP, [Entry { payload, ..entry(0) }]);
    disk.fail_after(1);
    wal.sync().unwrap_err();
    let disk = Arc::new(disk.crash(|| true));
    flip(&disk, 1, place(&wal, 0).offset);
    assert_holds(&Wal::open(disk, OPTIONS).unwrap(), 0..0);
}

#[test]
fn damage_to_any_byte_of_a_synced_entry_is_reported_with_its_file_and_offset() {
    let (disk, wal) = new_log();
    append_synced(&wal, 0..12);
    for index in [0, 4, 7, 11] {
        let Place { segment, offset, len } = place(&wal, index);
        for byte in offset..offset + len {
            flip(&disk, segment, byte);
            let expected = format!("{} is damaged: bad bytes at offset {offset},", name(segment));
            assert!(refusal(&disk).starts_with(&expected), "{}", refusal(&disk));
            flip(&disk, segment, byte);
        }
    }
}

#[test]
fn damage_anywhere_else_in_a_sealed_segment_is_reported_too() {
    let (disk, wal) = new_log();
    append_synced(&wal, 0..7);
    let last = place(&wal, wal.purge_targets(1)[&GROUP]);
    let end = last.offset + last.len;
    let marker_and_seal = end..end + record::MARKER_BYTES + record::SEAL_BYTES;
    let first_marker = segment::HEADER_BYTES..place(&wal, 0).offset;
    for byte in (0..segment::WATERMARK_OFFSET).chain(first_marker).chain(marker_and_seal) {
        flip(&disk, 1, byte);
        assert!(refusal(&disk).starts_with(&name(1)));
        flip(&disk, 1, byte);
    }
    file(&disk, 1).resize(last.offset.into()).unwrap();
    assert!(refusal(&disk).starts_with(&name(1)));
}

#[test]
fn a_last_segment_that_is_cut_short_anywhere_is_reported() {
    // The large entry runs over the segment's allocation.
    for payload_bytes in [300, 2 * OPTIONS.segment_bytes as usize] {
        let (disk, wal) = new_log();
        append_synced(&wal, 0..2);
        wal.append(GROUP, [Entry { payload: vec![1; payload_bytes].into(), ..entry(2) }]);
        wal.sync().unwrap();
        let Place { offset, len, .. } = place(&wal, 2);
        for size in (0..OPTIONS.segment_bytes.max(offset + len)).rev() {
            file(&disk, 1).resize(size.into()).unwrap();
            assert!(refusal(&disk).starts_with(&format!("{} is damaged", name(1))));
        }
    }
}

#[test]
fn damage_that_takes_all_later_markers_with_it_is_reported_below_the_watermark() {
    let step = segment::WATERMARK_STEP_BYTES;
    let (disk, options) =
        (Arc::new(MemoryDisk::default()), Options { segment_bytes: 4 * step, ..OPTIONS });
    Wal::create(&*disk, options).unwrap();
    let wal = Wal::open(disk.clone(), options).unwrap();
    for index in 0..600 {
        wal.append(GROUP, [Entry { id: LogId { term: 1, index }, ..entry(0) }]);
        wal.sync().unwrap();
    }
    let end = place(&wal, 599).offset;
    for (filler, from) in [(0, 100), (0, end - step), (0xa5, end - step)] {
        let disk = Arc::new(disk.crash(|| true));
        file(&disk, 1).write_at(from.into(), &vec![filler; (4 * step - from) as usize]).unwrap();
        assert!(refusal(&disk).starts_with(&format!("{} is damaged: bad bytes", name(1))));
    }
}

#[test]
fn a_torn_watermark_is_no_damage() {
    let (disk, wal) = new_log();
    append_synced(&wal, 0..2);
    file(&disk, 1).write_at(segment::WATERMARK_OFFSET.into(), &[0xff, 0xff]).unwrap();
    assert_holds(&Wal::open(disk, OPTIONS).unwrap(), 0..2);
}

#[test]
fn a_start_that_would_free_a_needed_segment_is_refused() {
    for (entries, segment) in [(0, 2), (7, 2), (7, u64::MAX)] {
        let (disk, wal) = new_log();
        append_synced(&wal, 0..entries);
        wal.state.lock().log(Record::Start { segment }, &[]);
        wal.sync().unwrap();
        assert!(refusal(&disk).ends_with("but needs segment 1"));
    }
}

#[test]
fn damage_after_the_log_was_opened_is_caught_by_the_read() {
    let (disk, wal) = new_log();
    append_synced(&wal, 0..12);
    flip(&disk, 1, place(&wal, 0).offset + 100);
    let error = wal.entries(GROUP, 0..1, usize::MAX).unwrap_err();
    assert!(error.to_string().starts_with(&format!("{} is damaged", name(1))));
}

#[test]
fn a_missing_segment_is_named_whether_first_middle_or_last() {
    for is_first_freed in [false, true] {
        let (disk, wal) = new_log();
        append_synced(&wal, 0..18);
        assert_eq!(wal.free_oldest(|_, _| is_first_freed).unwrap(), is_first_freed);
        let segments = segment::list(&*disk).unwrap();
        assert!(segments.len() > 2);
        for segment in segments {
            let disk = Arc::new(disk.crash(|| true));
            disk.remove(&name(segment)).unwrap();
            assert_eq!(refusal(&disk), format!("wal is damaged: {} is missing", name(segment)));
        }
    }
    assert_eq!(refusal(&Arc::default()), "wal is damaged: it holds no log segment");
}

#[test]
fn a_segment_under_another_name_is_refused() {
    let (disk, wal) = new_log();
    append_synced(&wal, 0..12);
    file(&disk, 2).write_at(0, &file(&disk, 3).read_all().unwrap()).unwrap();
    assert!(refusal(&disk).starts_with(&name(2)));
}

#[test]
fn a_segment_of_an_unknown_version_is_refused() {
    let (disk, wal) = new_log();
    append_synced(&wal, 0..7);
    file(&disk, 2).write_at(8, &[9]).unwrap();
    assert!(refusal(&disk).starts_with(&format!("{} has format version 9", name(2))));
}
