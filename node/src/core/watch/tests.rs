use std::os::unix::fs::symlink;

use kith_identity::file;
use tokio::time::timeout;

use super::*;

#[tokio::test]
async fn a_file_is_followed_however_it_is_saved() {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join("folder");
    let path = folder.join("file");
    let linked = root.path().join("linked");
    let steps: [(&str, &dyn Fn() -> io::Result<()>); 7] = [
        ("its folder is made", &|| fs::create_dir(&folder)),
        ("it is made", &|| fs::write(&path, "1")),
        ("it is replaced", &|| file::replace(&path, b"2")),
        ("it is overwritten", &|| fs::write(&path, "3")),
        ("it is moved away", &|| fs::rename(&path, &linked)),
        ("it becomes a link", &|| symlink(&linked, &path)),
        ("the link's target is replaced", &|| file::replace(&linked, b"4")),
    ];
    for (what, step) in steps {
        let change = watch_files(std::slice::from_ref(&path)).unwrap();
        step().unwrap();
        timeout(Duration::from_secs(30), change).await.expect(what);
    }
}
