/* All of QEMU's mps2-an386. Put your chip's addresses and sizes here. While `filter()` builds a filter, the stack
   holds several copies of it, which matters for a grid or for particles. */
MEMORY
{
    FLASH : ORIGIN = 0x00000000, LENGTH = 4096K
    RAM : ORIGIN = 0x20000000, LENGTH = 4096K
}
