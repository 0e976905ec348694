/* QEMU's mps2-an386, with room for a program that holds nine filters. */
MEMORY
{
    FLASH : ORIGIN = 0x00000000, LENGTH = 1M
    RAM : ORIGIN = 0x20000000, LENGTH = 128K
}
