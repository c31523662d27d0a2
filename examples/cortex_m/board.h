/* What main.c needs of a board. */
#include <stdbool.h>
#include <stddef.h>

bool next_frame(void *frame, size_t bytes);
void print(const char *text);
