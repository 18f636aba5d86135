// Preloaded into a node, this fails one fdatasync each time that the file $FAIL_SYNC appears.
// Later ones succeed, as they do on Linux after it has dropped the pages that it could not write.
// While the file $HANG_SYNC is there, none returns.

#include <errno.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int file) {
    while (access(getenv("HANG_SYNC"), F_OK) == 0) {
        sleep(1);
    }
    if (unlink(getenv("FAIL_SYNC")) == 0) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_fdatasync, file);
}
