/* CasADi opens its plugins with RTLD_DEEPBIND, at which AddressSanitizer aborts. Preloaded ahead of
 * the sanitizer, this takes that flag away. */
#define _GNU_SOURCE
#include <dlfcn.h>

void *dlopen(const char *path, int flags)
{
    void *(*next)(const char *, int);
    *(void **)&next = dlsym(RTLD_NEXT, "dlopen");
    return next(path, flags & ~RTLD_DEEPBIND);
}
