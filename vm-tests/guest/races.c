// races KIND [PORT PORT]: makes one kind of call again and again, while another thread swaps what the
// call names between something allowed and something closed. Prints "both" once it has seen enough
// of each outcome. The test looks whether the closed thing was touched.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

enum { ENOUGH = 50, MOST = 200000, SWAPPED = 99 };

// In shared memory, so that the swaps reach a forked child too. The folders are `a` and `b`.
static struct {
    char file[8], free[8], program[8];
    struct sockaddr_un stream, datagram, fresh;
    struct sockaddr_in host;
} *at;
static int ports[2], files[2], sockets[2];
static const char *kind;

static int is(const char *name) { return !strcmp(kind, name); }

static void *swap(void *unused) {
    for (unsigned turn = 0;; turn++) {
        int side = turn & 1;
        at->file[0] = at->free[0] = at->program[0] = "ab"[side];
        at->stream.sun_path[0] = at->datagram.sun_path[0] = at->fresh.sun_path[0] = "ab"[side];
        at->host.sin_port = htons(ports[side]);
        if (is("link-swap")) renameat2(AT_FDCWD, "a/in", AT_FDCWD, "a/out", RENAME_EXCHANGE);
        if (is("fchmod") || is("ioctl")) dup2(files[side], SWAPPED);
        if (is("socket-swap")) dup2(sockets[side], SWAPPED);
        if (turn % 7 == 0) sched_yield();
    }
}

static int leaks(const char *what) {
    printf("%s\n", what);
    exit(1);
}

static int read_file(const char *path) {
    char first = 0;
    int file = open(path, O_RDONLY);
    if (file < 0) return -1;
    read(file, &first, 1);
    close(file);
    return first == 'a' ? 0 : leaks("read the closed file");
}

static int closing(int socket, int outcome) {
    close(socket);
    return outcome;
}

static int send_to(int socket, void *address, int size) {
    struct iovec part = {"x", 1};
    struct msghdr message = {.msg_name = address, .msg_namelen = size, .msg_iov = &part, .msg_iovlen = 1};
    int sent = is("sendto") ? sendto(socket, "x", 1, 0, address, size) : sendmsg(socket, &message, MSG_DONTWAIT);
    return sent < 0 && errno != EAGAIN ? -1 : 0;
}

static int execute(void) {
    int status;
    if (!fork()) {
        execl(at->program, "program", NULL);
        _exit(9);
    }
    wait(&status);
    return status == 1 << 8 ? leaks("ran the closed program") : -(status != 0);
}

// 0 if the call was allowed.
static int attempt(void) {
    char value[8] = "";
    int s, flags = FS_NODUMP_FL | FS_EXTENT_FL;
    if (is("open")) return read_file(at->file);
    if (is("link-swap")) return read_file("a/in/f");
    if (is("create")) return unlink("a/n"), s = creat(at->free, 0600), closing(s, -(s < 0));
    if (is("mkdir")) return rmdir("a/n"), mkdir(at->free, 0700);
    if (is("symlink")) return unlink("a/n"), symlink("f", at->free);
    if (is("link")) return unlink("a/n"), link(at->file, "a/n");
    if (is("rename")) return close(creat("a/m", 0600)), rename("a/m", at->free);
    if (is("unlink")) return close(creat("a/f", 0600)), unlink(at->file);
    if (is("truncate")) return truncate(at->file, 0);
    if (is("chmod")) return chmod(at->file, 0600);
    if (is("chown")) return chown(at->file, getuid(), -1);
    if (is("times")) return utimensat(AT_FDCWD, at->file, NULL, 0);
    if (is("setxattr")) return setxattr(at->file, "user.new", "1", 1, 0);
    if (is("getxattr")) return getxattr(at->file, "user.side", value, 1) < 0 ? -1 : *value == 'a' ? 0 : leaks("read the attribute");
    if (is("fchmod")) return fchmod(SWAPPED, 0600);
    if (is("ioctl")) return ioctl(SWAPPED, FS_IOC_SETFLAGS, &flags);
    if (is("exec")) return execute();
    if (is("watch")) {
        static int watcher, first;
        watcher = watcher ?: inotify_init();
        first = first ?: inotify_add_watch(watcher, "a/f", IN_MODIFY);
        s = inotify_add_watch(watcher, at->file, IN_MODIFY);
        return s < 0 ? -1 : s == first ? 0 : leaks("watched the closed file");
    }
    if (is("connect")) return s = socket(AF_INET, SOCK_STREAM, 0), closing(s, connect(s, (void *)&at->host, sizeof at->host));
    if (is("sendto") || is("sendmsg")) return send_to(sockets[1], &at->host, sizeof at->host);
    if (is("socket-swap")) return send_to(SWAPPED, &(struct sockaddr_in){AF_INET, htons(ports[1]), at->host.sin_addr}, sizeof at->host) && errno != EISCONN ? -1 : 0;
    s = socket(AF_UNIX, is("unix-send") ? SOCK_DGRAM : SOCK_STREAM, 0);
    if (is("unix-send")) return closing(s, send_to(s, &at->datagram, sizeof at->datagram));
    if (is("unix-connect")) return closing(s, connect(s, (void *)&at->stream, sizeof at->stream));
    if (is("unix-bind")) return unlink("a/n"), closing(s, bind(s, (void *)&at->fresh, sizeof at->fresh));
    return leaks("no such kind");
}

int main(int count, char **words) {
    int outcomes[2] = {0}, pair[2], own = socket(AF_INET, SOCK_DGRAM, 0);
    pthread_t thread;
    kind = words[1];
    at = mmap(0, sizeof *at, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    *at = (typeof(*at)){"a/f", "a/n", "a/p", {AF_UNIX, "a/s"}, {AF_UNIX, "a/d"}, {AF_UNIX, "a/n"}, {AF_INET, 0, {htonl(INADDR_LOOPBACK)}}};
    ports[0] = atoi(words[2]), ports[1] = atoi(words[3]);
    // For datagrams, what is allowed is a socket of its own.
    at->host.sin_port = htons(ports[0]);
    bind(own, (void *)&at->host, sizeof at->host);
    files[0] = open("a/f", O_RDONLY), files[1] = open("readonly", O_RDONLY);
    socketpair(AF_UNIX, SOCK_STREAM, 0, pair);
    sockets[0] = pair[0], sockets[1] = socket(AF_INET, SOCK_DGRAM, 0);
    dup2(files[0], SWAPPED);
    pthread_create(&thread, 0, swap, 0);
    for (int turn = 0; turn < MOST; turn++) {
        outcomes[attempt() == 0]++;
        if (outcomes[0] >= ENOUGH && outcomes[1] >= ENOUGH) return puts("both"), 0;
        sched_yield();
    }
    printf("%d refused, %d allowed\n", outcomes[0], outcomes[1]);
}
