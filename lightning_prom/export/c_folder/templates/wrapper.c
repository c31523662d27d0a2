/* Arduino and PlatformIO compile the library from this folder. */
#include "../@@path"
