//go:build !race

#include "go_asm.h"
#include "textflag.h"

// Each step is a loop over the wanted hashes, with the number of one in CX. For the next
// step it leaves these arrays on the stack.
#define TABLE    0(SP)(CX*8)
#define BLOCK    512(SP)(CX*8)
#define QUOTIENT 1024(SP)(CX*4)
#define COUNT    1280(SP)(CX*4)
#define RANK     1536(SP)(CX*4)

// FIND_TABLES is the first step: it prefetches the index words. It leaves the hashes in SI.
#define FIND_TABLES \
	MOVQ       tables_base+0(FP), DI;       \
	MOVQ       tables_len+8(FP), R8;        \
	MOVQ       hashes_base+24(FP), SI;      \
	MOVQ       wanted+48(FP), R10;          \
	TESTQ      R10, R10;                    \
	JZ         done;                        \
nextTable:                                  \
	TZCNTQ     R10, CX;                     \
	MOVQ       (SI)(CX*8), DX;              \
	MULXQ      R8, AX, BX;                  \
	IMUL3Q     $Table__size, BX, BX;        \
	ADDQ       DI, BX;                      \
	MOVQ       BX, TABLE;                   \
	MOVBLZX    Table_depth(BX), AX;         \
	SHLXQ      AX, DX, DX;                  \
	MOVBLZX    Table_quotientShift(BX), AX; \
	SHRXQ      AX, DX, DX;                  \
	MOVL       DX, QUOTIENT;                \
	SHRL       $5, DX;                      \
	MOVQ       Table_words(BX), AX;         \
	PREFETCHT0 (AX)(DX*8);                  \
	BLSRQ      R10, R10;                    \
	JNZ        nextTable;                   \
	MOVQ       wanted+48(FP), R10

// READ_INDEX takes the next hash: BX its table, DX its quotient, R8 its index word, DI its
// block, R9 the block's count, and R13 the bits in the block's slots.
#define READ_INDEX \
	TZCNTQ  R10, CX;              \
	MOVQ    TABLE, BX;            \
	MOVL    QUOTIENT, DX;         \
	MOVL    DX, AX;               \
	SHRL    $5, AX;               \
	MOVQ    Table_words(BX), DI;  \
	MOVQ    (DI)(AX*8), R8;       \
	MOVQ    R8, AX;               \
	SHRQ    $44, AX;              \
	LEAQ    (DI)(AX*8), DI;       \
	RORXQ   $32, R8, R9;          \
	ANDL    $0xfff, R9;           \
	MOVBLZX Table_width(BX), R13; \
	IMULL   R9, R13

// MATCH compares the window of slots at bit R9 of the block, of which R8 bits are in the
// run, with the wanted remainders in DX. It turns a bit of R14 on if one matches. R13
// has the slots' lowest bits, and R15 their highest. It is the loop of runHas in prefix.
#define MATCH \
	MOVL  R9, AX;         \
	SHRL  $3, AX;         \
	MOVQ  (DI)(AX*1), AX; \
	MOVL  R9, SI;         \
	ANDL  $7, SI;         \
	SHRXQ SI, AX, AX;     \
	MOVQ  AX, SI;         \
	SUBQ  R13, SI;        \
	XORQ  AX, SI;         \
	XORQ  DX, AX;         \
	ANDNQ AX, SI, AX;     \
	MOVQ  AX, SI;         \
	SUBQ  R13, SI;        \
	ANDNQ SI, AX, AX;     \
	ANDQ  R15, AX;        \
	BZHIQ R8, AX, AX;     \
	ORQ   AX, R14

// func Prefetch(tables []Table, hashes []uint64, wanted uint64)
TEXT ·Prefetch(SB), 0, $1280-56
	FIND_TABLES

nextBlock:
	READ_INDEX
	ADDL       R9, R13
	SHRL       $4, R13 // half the block's bytes
	PREFETCHT0 (DI)
	PREFETCHT0 (DI)(R13*1)
	PREFETCHT0 8(DI)(R13*2)
	BLSRQ      R10, R10
	JNZ        nextBlock

done:
	RET

// func Probe(tables []Table, hashes []uint64, wanted uint64) (found, unsure uint64)
TEXT ·Probe(SB), 0, $1792-72
	XORL R11, R11
	MOVQ R11, unsure+64(FP)
	FIND_TABLES
	XORL R12, R12 // the hashes whose quotients have a run

nextBlock:
	READ_INDEX

	// The last step reads up to three words past the block.
	LEAL (R9)(R13*1), AX
	SHRL $3, AX
	LEAQ 24(DI)(AX*1), AX
	SUBQ Table_words(BX), AX
	SHRQ $3, AX
	CMPQ AX, Table_words+8(BX)
	JAE  blockAtEnd

	MOVQ    DI, BLOCK
	MOVL    R9, COUNT
	ANDL    $31, DX
	BZHIL   DX, R8, AX
	POPCNTL AX, AX
	MOVL    AX, RANK
	SHRXL   DX, R8, AX
	ANDL    $1, AX
	SHLXQ   CX, AX, AX
	ORQ     AX, R12

	// The run is about as far into the slots as the quotient is into the block's 32.
	IMULL      DX, R13
	SHRL       $5, R13
	ADDL       R9, R13
	SHRL       $3, R13
	PREFETCHT0 (DI)
	PREFETCHT0 -12(DI)(R13*1)
	PREFETCHT0 28(DI)(R13*1)

blockDone:
	BLSRQ R10, R10
	JNZ   nextBlock
	TESTQ R12, R12
	JZ    done

nextRun:
	TZCNTQ R12, CX
	MOVQ   TABLE, BX
	MOVQ   BLOCK, DI
	MOVL   COUNT, R9

	// R10 becomes the run's first slot, which is marked in one of the block's first two words.
	MOVL    RANK, DX
	MOVQ    (DI), AX
	POPCNTQ AX, SI
	XORL    R10, R10
	MOVL    $64, R13
	MOVL    DX, R8
	SUBL    SI, R8
	CMOVQCC 8(DI), AX
	CMOVLCC R8, DX
	CMOVLCC R13, R10
	MOVL    $1, SI
	SHLXQ   DX, SI, SI
	PDEPQ   AX, SI, AX
	TZCNTQ  AX, AX
	JC      unsureRun
	ADDL    AX, R10
	CMPL    R10, R9
	JAE     unsureRun

	// R8 becomes the slot after its last.
	LEAL    1(R10), R8
	MOVL    R8, AX
	SHRL    $3, AX
	MOVQ    (DI)(AX*1), AX
	MOVL    R8, SI
	ANDL    $7, SI
	SHRXQ   SI, AX, AX
	TZCNTQ  AX, AX
	JC      unsureRun
	ADDL    AX, R8
	CMPL    R8, R9
	CMOVLHI R9, R8

	// R9 becomes the run's first bit, R8 its length in bits, and R10 that of a window.
	MOVBLZX Table_width(BX), R15
	SUBL    R10, R8
	IMULL   R15, R8
	IMULL   R15, R10
	ADDL    R10, R9
	MOVBLZX Table_window(BX), R10
	LEAL    (R10)(R10*1), AX
	CMPL    R8, AX
	JHI     unsureRun

	MOVQ    Table_lowBits(BX), R13
	DECL    R15
	SHLXQ   R15, R13, R15
	MOVQ    hashes_base+24(FP), DX
	MOVQ    (DX)(CX*8), DX
	MOVBLZX Table_impliedBits(BX), AX
	SHLXQ   AX, DX, DX
	MOVBLZX Table_remainderShift(BX), AX
	SHRXQ   AX, DX, DX
	IMULQ   R13, DX

	XORL    R14, R14
	MATCH
	ADDL    R10, R9
	XORL    AX, AX
	SUBL    R10, R8
	CMOVLCS AX, R8
	MATCH
	XORL    AX, AX
	TESTQ   R14, R14
	SETNE   AX
	SHLXQ   CX, AX, AX
	ORQ     AX, R11

runDone:
	BLSRQ R12, R12
	JNZ   nextRun

done:
	MOVQ R11, found+56(FP)
	RET

blockAtEnd:
	MOVQ unsure+64(FP), AX
	BTSQ CX, AX
	MOVQ AX, unsure+64(FP)
	JMP  blockDone

unsureRun:
	MOVQ unsure+64(FP), AX
	BTSQ CX, AX
	MOVQ AX, unsure+64(FP)
	JMP  runDone

// func processorSignature() uint32
TEXT ·processorSignature(SB), NOSPLIT, $0-4
	MOVL $1, AX
	XORL CX, CX
	CPUID
	MOVL AX, ret+0(FP)
	RET
