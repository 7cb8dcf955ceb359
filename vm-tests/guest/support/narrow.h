// For a program with no library. `narrow` makes a 32-bit call, `native` one as the program's other
// code would, and `say` prints a result. On x86_64 the program has 64 bits, and can make x32 calls too.
#ifdef __x86_64__
enum { OPEN = 5, WRITE = 4, KILL = 37, TRUNCATE = 92, WRITEV = 146, PREAD = 180, PWRITE = 181, PREADV = 333 };
enum { CONNECT = 362, SETSOCKOPT = 366, NATIVE_WRITE = 1, NATIVE_OPEN = 2, NATIVE_SOCKET = 41, NATIVE_EXIT = 60 };
#define OFFSET(low) low, 0, 0
static int narrow(int call, long a, long b, long c, long d, long e, long unused) {
    __asm__ volatile("int $0x80" : "+a"(call) : "b"(a), "c"(b), "d"(c), "S"(d), "D"(e) : "memory", "r8", "r9", "r10", "r11");
    return call;
}
static int native(long call, long a, long b, long c) {
    __asm__ volatile("syscall" : "+a"(call) : "D"(a), "S"(b), "d"(c) : "memory", "rcx", "r11");
    return call;
}
#define x32(call, a, b, c) native(call | 1 << 30, a, b, c)
#else
enum { OPEN = 5, WRITE = 4, KILL = 37, TRUNCATE = 92, WRITEV = 146, PREAD = 180, PWRITE = 181, PREADV = 361 };
enum { CONNECT = 283, SETSOCKOPT = 294, NATIVE_WRITE = 4, NATIVE_OPEN = 5, NATIVE_SOCKET = 281, NATIVE_EXIT = 1 };
// The first register only pads, whatever it holds.
#define OFFSET(low) 1, low, 0
static int narrow(int call, long a, long b, long c, long d, long e, long f) {
    register long r0 __asm__("r0") = a, r1 __asm__("r1") = b, r2 __asm__("r2") = c, r3 __asm__("r3") = d;
    register long r4 __asm__("r4") = e, r5 __asm__("r5") = f, r7 __asm__("r7") = call;
    __asm__ volatile("svc 0" : "+r"(r0) : "r"(r1), "r"(r2), "r"(r3), "r"(r4), "r"(r5), "r"(r7) : "memory");
    return r0;
}
#define native(call, a, b, c) narrow(call, a, b, c, 0, 0, 0)
#endif

static void say(int result) {
    char text[16], *start = text + sizeof text;
    *--start = ' ';
    unsigned rest = result < 0 ? -result : result;
    do *--start = '0' + rest % 10; while (rest /= 10);
    if (result < 0) *--start = '-';
    native(NATIVE_WRITE, 1, (long)start, text + sizeof text - start);
}

// A descriptor's number counts as 0.
static void say_error(int result) { say(result < 0 ? result : 0); }

int main(void);
void _start(void) { native(NATIVE_EXIT, main(), 0, 0); }
