// Runs CUDA kernels on the CPU, one block after another, as a process that serves launches over its pipes.
//
// By default each CUDA thread is a fibre, which is quick and sees a thread return while others wait at a barrier.
// With REAL_THREADS each is a thread, for the sanitizers, and blocks run last to first so that a result that
// depends on their order differs. Every buffer and the shared memory are allocated at their exact size.
#include <pthread.h>
#include <setjmp.h>
#include <ucontext.h>

#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

using std::copysign, std::exp2, std::fabs, std::fmax, std::fmin, std::log, std::log2, std::sqrt;

#define EMULATED
#define __global__ static
#define __device__
#define __launch_bounds__(...)
#define quick_log log

static uint64_t __umul64hi(uint64_t a, uint64_t b) { return uint64_t((unsigned __int128)a * b >> 64); }

struct Dim {
    unsigned x;
};
static thread_local Dim threadIdx;
static Dim blockIdx, gridDim;
static void* shared_bytes;
static std::function<void()> kernel_body;
constexpr unsigned BLOCK = 256;

template <typename T>
T* shared_memory() {
    return static_cast<T*>(shared_bytes);
}

[[noreturn]] static void fail(const char* why) {
    fprintf(stderr, "emulator: %s\n", why);
    _Exit(1);
}

#ifdef REAL_THREADS
static pthread_barrier_t inside, around;
static void __syncthreads() { pthread_barrier_wait(&inside); }

static void* serve_thread(void* index) {
    threadIdx.x = unsigned(reinterpret_cast<size_t>(index));
    for (;;) {
        pthread_barrier_wait(&around);
        kernel_body();
        pthread_barrier_wait(&around);
    }
}

static void start_threads() {
    pthread_barrier_init(&inside, nullptr, BLOCK);
    pthread_barrier_init(&around, nullptr, BLOCK + 1);
    pthread_t thread;
    for (size_t i = 0; i < BLOCK; ++i) pthread_create(&thread, nullptr, serve_thread, reinterpret_cast<void*>(i));
}

static void run_block(unsigned turn) {
    blockIdx.x = gridDim.x - 1 - turn;
    pthread_barrier_wait(&around);
    pthread_barrier_wait(&around);
}
#else
static jmp_buf scheduler, fibres[BLOCK];
static unsigned waiting;

static __attribute__((noinline)) void yield() {
    if (!_setjmp(fibres[threadIdx.x])) _longjmp(scheduler, 1);
}

static __attribute__((noinline)) void resume() {
    if (!_setjmp(scheduler)) _longjmp(fibres[threadIdx.x], 1);
}

static void __syncthreads() {
    ++waiting;
    yield();
}

static void serve_fibre() {
    for (;;) {
        yield();
        kernel_body();
    }
}

static void start_threads() {
    static ucontext_t context;
    for (threadIdx.x = 0; threadIdx.x < BLOCK; ++threadIdx.x) {
        getcontext(&context);
        context.uc_stack.ss_size = 1 << 16;
        context.uc_stack.ss_sp = malloc(context.uc_stack.ss_size);
        makecontext(&context, serve_fibre, 0);
        if (!_setjmp(scheduler)) setcontext(&context);
    }
}

static void run_block(unsigned turn) {
    blockIdx.x = turn;
    do {
        waiting = 0;
        for (threadIdx.x = 0; threadIdx.x < BLOCK; ++threadIdx.x) resume();
        if (waiting != 0 && waiting != BLOCK) fail("a thread returned while others wait at a barrier");
    } while (waiting);
}
#endif

// A parameter as NumPy would name it: its kind and width, after * for a pointer, or & for one that may be written.
template <typename P>
std::string describe() {
    using Value = std::remove_pointer_t<P>;
    const char* access = !std::is_pointer_v<P> ? "" : std::is_const_v<Value> ? "*" : "&";
    const char* kind = std::is_integral_v<Value> ? "i" : std::is_floating_point_v<Value> ? "f" : "c";
    return std::string(" ") + access + kind + std::to_string(sizeof(Value));
}

template <typename P>
P unpack(const int64_t& word) {
    P value;
    memcpy(&value, &word, sizeof value);
    return value;
}

template <typename... P, size_t... I>
void call(void (*kernel)(P...), const int64_t* words, std::index_sequence<I...>) {
    kernel(unpack<P>(words[I])...);
}

struct Entry {
    std::string signature;
    std::function<void(const int64_t*)> run;
};

template <typename... P>
Entry entry(const char* name, void (*kernel)(P...)) {
    return {(name + ... + describe<P>()), [=](const int64_t* words) { call(kernel, words, std::index_sequence_for<P...>()); }};
}

static void receive(void* to, size_t bytes) {
    if (fread(to, 1, bytes, stdin) != bytes) _Exit(0);
}

// A launch is: kernel, blocks, shared bytes, buffers and arguments; each buffer's size, whether to send it back,
// and contents; then for each argument the number of its buffer, or -1, and its bits.
static int serve(const std::vector<Entry>& kernels) {
    for (const Entry& kernel : kernels) printf("%s;", kernel.signature.c_str());
    printf("\n");
    start_threads();
    for (int64_t head[5]; fflush(stdout) == 0;) {
        receive(head, sizeof head);
        std::vector<void*> buffers(head[3]);
        std::vector<int64_t> returned(head[3]), words(head[4]);
        for (size_t i = 0; i < buffers.size(); ++i) {
            int64_t about[2];
            receive(about, sizeof about);
            receive(buffers[i] = malloc(about[0]), about[0]);
            returned[i] = about[0] * about[1];
        }
        for (int64_t& word : words) {
            int64_t argument[2];
            receive(argument, sizeof argument);
            word = argument[0] < 0 ? argument[1] : reinterpret_cast<int64_t>(buffers[argument[0]]);
        }
        kernel_body = [&] { kernels[head[0]].run(words.data()); };
        gridDim.x = unsigned(head[1]);
        for (unsigned turn = 0; turn < gridDim.x; ++turn) {
            shared_bytes = memset(malloc(head[2]), 0xFF, head[2]);  // NaN, if it is read before it is written
            run_block(turn);
            free(shared_bytes);
        }
        for (size_t i = 0; i < buffers.size(); ++i) {
            fwrite(buffers[i], 1, returned[i], stdout);
            free(buffers[i]);
        }
        putchar('.');
    }
    return 1;
}
