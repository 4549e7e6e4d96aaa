#include "textflag.h"

// Position i is nine bits from bit 9i, which is bit i of byte i. Lane i takes
// bytes i and i+1, and is then shifted right by i.
DATA pairs<>+0(SB)/8, $0x8080020180800100
DATA pairs<>+8(SB)/8, $0x8080040380800302
DATA pairs<>+16(SB)/8, $0x8080060580800504
DATA pairs<>+24(SB)/8, $0x8080808080800706
GLOBL pairs<>(SB), RODATA|NOPTR, $32

DATA lanes<>+0(SB)/8, $0x0000000100000000
DATA lanes<>+8(SB)/8, $0x0000000300000002
DATA lanes<>+16(SB)/8, $0x0000000500000004
DATA lanes<>+24(SB)/8, $0x0000000700000006
GLOBL lanes<>(SB), RODATA|NOPTR, $32

#define BROADCAST(n, x, y) \
	MOVL         n, AX; \
	VMOVD        AX, x; \
	VPBROADCASTD x, y

// Both functions keep DI words, R8 lines, R9 salt, SI hashes, R10 wanted, R11 the
// result, the three multipliers in R12, R13 and R15, and in Y11 the first k lanes.
#define SETUP \
	MOVQ     words_base+0(FP), DI;     \
	MOVQ     words_len+8(FP), R8;      \
	SHRQ     $3, R8;                   \
	MOVQ     salt+32(FP), R9;          \
	MOVQ     hashes_base+40(FP), SI;   \
	MOVQ     wanted+64(FP), R10;       \
	XORL     R11, R11;                 \
	VMOVDQU  pairs<>(SB), Y8;          \
	VMOVDQU  lanes<>(SB), Y9;          \
	MOVQ     $0xbf58476d1ce4e5b9, R12; \
	MOVQ     $0x94d049bb133111eb, R13; \
	MOVQ     $0xd6e8feb86659fd93, R15; \
	MOVQ     k+24(FP), BX;             \
	BROADCAST(BX, X11, Y11);           \
	VPCMPGTD Y9, Y11, Y11

#define XORSHIFT(n) \
	MOVQ DX, AX; \
	SHRQ $n, AX; \
	XORQ AX, DX

// LOCATE takes the next wanted item: CX its number, BX its line, and a position
// in the low nine bits of each lane of Y0.
#define LOCATE \
	TZCNTQ       R10, CX;        \
	MOVQ         (SI)(CX*8), DX; \
	ADDQ         R9, DX;         \
	XORSHIFT(30);                \
	IMULQ        R12, DX;        \
	XORSHIFT(27);                \
	IMULQ        R13, DX;        \
	XORSHIFT(31);                \
	MULXQ        R8, AX, BX;     \
	SHLQ         $6, BX;         \
	ADDQ         DI, BX;         \
	XORSHIFT(32);                \
	IMULQ        R15, DX;        \
	VMOVQ        DX, X0;         \
	VPBROADCASTQ X0, Y0;         \
	VPSHUFB      Y8, Y0, Y0;     \
	VPSRLVD      Y9, Y0, Y0

// func Probe(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) (found uint64)
TEXT ·Probe(SB), NOSPLIT, $0-80
	SETUP
	BROADCAST($31, X10, Y10)
	TESTQ R10, R10
	JZ    done

next:
	LOCATE
	VPSRLD       $5, Y0, Y1
	VPERMD       (BX), Y1, Y2   // its 32 bits, if it is in the first half
	VPERMD       32(BX), Y1, Y3 // or the second
	VPSLLD       $23, Y0, Y1
	VBLENDVPS    Y1, Y3, Y2, Y2
	VPANDN       Y10, Y0, Y0
	VPSLLVD      Y0, Y2, Y2     // its bit, as the sign
	XORL         AX, AX
	VTESTPS      Y11, Y2
	SETCS        AX
	SHLXQ        CX, AX, AX
	ORQ          AX, R11
	BLSRQ        R10, R10
	JNZ          next

done:
	VZEROUPPER
	MOVQ R11, found+72(FP)
	RET

// MARK turns on, in the line's mask Y4 and Y5, the position at that offset on the
// stack. A shift by 32 or more gives zero.
#define MARK(offset) \
	VPBROADCASTD offset(SP), Y1; \
	VPXOR        Y6, Y1, Y2;     \
	VPXOR        Y7, Y1, Y3;     \
	VPSLLVD      Y2, Y12, Y2;    \
	VPSLLVD      Y3, Y12, Y3;    \
	VPOR         Y2, Y4, Y4;     \
	VPOR         Y3, Y5, Y5

// func Set(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) (set uint64)
TEXT ·Set(SB), NOSPLIT, $32-80
	SETUP
	VPCMPEQD Y0, Y0, Y0
	VPXOR    Y0, Y11, Y11 // the lanes from k on, whose positions will lie outside the line
	VPSLLD   $5, Y9, Y6   // the first bit of each lane in the line's first half
	BROADCAST($256, X7, Y7)
	VPOR     Y6, Y7, Y7   // and in the second
	BROADCAST($511, X10, Y10)
	BROADCAST($1, X12, Y12)
	TESTQ    R10, R10
	JZ       done

next:
	LOCATE
	VPAND   Y10, Y0, Y0
	VPOR    Y11, Y0, Y0
	VMOVDQU Y0, (SP)
	VPXOR   Y4, Y4, Y4
	VPXOR   Y5, Y5, Y5
	MARK(0)
	MARK(4)
	MARK(8)
	MARK(12)
	MARK(16)
	MARK(20)
	MARK(24)
	VMOVDQU (BX), Y0
	VMOVDQU 32(BX), Y1
	VPANDN  Y4, Y0, Y2
	VPANDN  Y5, Y1, Y3
	VPOR    Y4, Y0, Y0
	VPOR    Y5, Y1, Y1
	VMOVDQU Y0, (BX)
	VMOVDQU Y1, 32(BX)
	VPOR    Y2, Y3, Y2
	XORL    AX, AX
	VPTEST  Y2, Y2
	SETNE   AX
	SHLXQ   CX, AX, AX
	ORQ     AX, R11
	BLSRQ   R10, R10
	JNZ     next

done:
	VZEROUPPER
	MOVQ R11, set+72(FP)
	RET
