#include "go_asm.h"
#include "textflag.h"

DATA primes<>+0(SB)/8, $0x9e3779b185ebca87
DATA primes<>+8(SB)/8, $0xc2b2ae3d27d4eb4f
DATA primes<>+16(SB)/8, $0x165667b19e3779f9
DATA primes<>+24(SB)/8, $0x85ebca77c2b2ae63
DATA primes<>+32(SB)/8, $0x27d4eb2f165667c5
GLOBL primes<>(SB), RODATA|NOPTR, $40

// Eight slices are 24 words. These bytes say which of them are pointers, and which lengths.
DATA fields<>+0(SB)/8, $0x15120f0c09060300
DATA fields<>+8(SB)/8, $0x1613100d0a070401
GLOBL fields<>(SB), RODATA|NOPTR, $16

#define PRIME1  Z16
#define PRIME2  Z17
#define PRIME3  Z18
#define PRIME4  Z19
#define PRIME5  Z20
#define LENGTHS Z21
#define HASHES  Z22
#define NEXT    Z23 // where each item's next stripe of 32 bytes starts
#define LEFT    Z24 // how many bytes it has from there on
#define SUM1    Z25
#define SUM2    Z26
#define SUM3    Z27
#define SUM4    Z28
#define STRIPE  Z29 // 32
#define SPARE   Z30 // a stripe to load for an item that has no more

#define BROADCAST(n, z) \
	MOVQ         n, AX; \
	VPBROADCASTQ AX, z

// TRANSPOSE takes 32 bytes of item i in Yi, and leaves word j of every item in Zj.
#define TRANSPOSE \
	VINSERTI64X4 $1, Y2, Z0, Z0;    \
	VINSERTI64X4 $1, Y3, Z1, Z1;    \
	VINSERTI64X4 $1, Y6, Z4, Z2;    \
	VINSERTI64X4 $1, Y7, Z5, Z3;    \
	VPUNPCKLQDQ  Z1, Z0, Z4;        \
	VPUNPCKHQDQ  Z1, Z0, Z5;        \
	VPUNPCKLQDQ  Z3, Z2, Z6;        \
	VPUNPCKHQDQ  Z3, Z2, Z7;        \
	VSHUFI64X2   $0x88, Z6, Z4, Z0; \
	VSHUFI64X2   $0x88, Z7, Z5, Z1; \
	VSHUFI64X2   $0xdd, Z6, Z4, Z2; \
	VSHUFI64X2   $0xdd, Z7, Z5, Z3

#define LOAD_STRIPE(i, y) \
	MOVQ    (8*i)(SP), AX; \
	VMOVDQU (AX), y

// LOAD_TAIL loads the bytes after item i's last whole stripe, and zeros after them. R8 is all ones.
#define LOAD_TAIL(i, y) \
	MOVQ       (24*i)(SI), AX;   \
	MOVQ       (24*i+8)(SI), BX; \
	MOVL       BX, CX;           \
	ANDL       $31, CX;          \
	SUBQ       CX, BX;           \
	BZHIL      CX, R8, CX;       \
	KMOVD      CX, K1;           \
	VMOVDQU8.Z (AX)(BX*1), K1, y

// ACCUMULATE adds a word of a stripe to its sum, in the lanes of K1.
#define ACCUMULATE(word, sum) \
	VPMULLQ PRIME2, word, word; \
	VPADDQ  sum, word, word;    \
	VPROLQ  $31, word, word;    \
	VPMULLQ PRIME1, word, K1, sum

#define SCRAMBLE(z) \
	VPMULLQ PRIME2, z, z; \
	VPROLQ  $31, z, z;    \
	VPMULLQ PRIME1, z, z

// MERGE_SUM mixes a sum into Z0.
#define MERGE_SUM(sum) \
	SCRAMBLE(sum);          \
	VPXORQ  sum, Z0, Z0;    \
	VPMULLQ PRIME1, Z0, Z0; \
	VPADDQ  PRIME4, Z0, Z0

// AT_LEAST sets K1 to the lanes in which LEFT is n or more, and jumps if there are none.
#define AT_LEAST(n, none) \
	BROADCAST(n, Z5);           \
	VPCMPUQ  $5, Z5, LEFT, K1;  \
	KORTESTB K1, K1;            \
	JZ       none

// MIX_WORD mixes in Z0, in the lanes of K1, and puts their next word in its place.
#define MIX_WORD(next) \
	VMOVDQA64 Z0, Z4;                 \
	VMOVDQA64 next, K1, Z0;           \
	SCRAMBLE(Z4);                     \
	VPXORQ    HASHES, Z4, Z4;         \
	VPROLQ    $27, Z4, Z4;            \
	VPMULLQ   PRIME1, Z4, Z4;         \
	VPADDQ    PRIME4, Z4, K1, HASHES

// MIX_BYTE mixes in the lowest byte of Z0, in the lanes of K1, and shifts it out.
#define MIX_BYTE \
	VPSLLQ  $56, Z0, Z4;    \
	VPSRLQ  $56, Z4, Z4;    \
	VPSRLQ  $8, Z0, Z0;     \
	VPMULLQ PRIME5, Z4, Z4; \
	VPXORQ  HASHES, Z4, Z4; \
	VPROLQ  $11, Z4, Z4;    \
	VPMULLQ PRIME1, Z4, K1, HASHES

#define XORSHIFT(n) \
	VPSRLQ $n, HASHES, Z4; \
	VPXORQ Z4, HASHES, HASHES

// func Hash(hashes *[Lanes]uint64, items *[Lanes][]byte, seed uint64) (done bool)
TEXT ·Hash(SB), NOSPLIT, $64-25
	MOVQ         items+8(FP), SI
	VPBROADCASTQ primes<>+0(SB), PRIME1
	VPBROADCASTQ primes<>+8(SB), PRIME2
	VPBROADCASTQ primes<>+16(SB), PRIME3
	VPBROADCASTQ primes<>+24(SB), PRIME4
	VPBROADCASTQ primes<>+32(SB), PRIME5
	MOVQ         seed+16(FP), AX
	VPBROADCASTQ AX, SUM3
	VPADDQ       PRIME5, SUM3, HASHES

	// The first five lengths are among the first 16 words, and the others among the last eight.
	VMOVDQU64 (SI), Z0
	VPMOVZXBQ fields<>+8(SB), Z1
	VMOVDQA64 Z1, LENGTHS
	VPERMI2Q  64(SI), Z0, LENGTHS
	MOVL      $0xe0, AX
	KMOVB     AX, K1
	VPERMQ    128(SI), Z1, K1, LENGTHS
	VMOVDQA64 LENGTHS, LEFT
	AT_LEAST($32, tail)

	BROADCAST($const_MaxLength, Z1)
	VPCMPUQ  $6, Z1, LENGTHS, K2
	KORTESTB K2, K2
	JNZ      tooLong

	VPMOVZXBQ    fields<>+0(SB), Z1
	VMOVDQA64    Z1, NEXT
	VPERMI2Q     64(SI), Z0, NEXT
	MOVL         $0xc0, AX
	KMOVB        AX, K2
	VPERMQ       128(SI), Z1, K2, NEXT
	VMOVDQA64    Z5, STRIPE
	VPBROADCASTQ SI, SPARE
	VPADDQ       PRIME2, SUM3, SUM2
	VPADDQ       PRIME1, SUM2, SUM1
	VPSUBQ       PRIME1, SUM3, SUM4
	KMOVB        K1, K2 // the items that have a stripe

nextStripe:
	VPBLENDMQ NEXT, SPARE, K1, Z0
	VMOVDQU64 Z0, (SP)
	LOAD_STRIPE(0, Y0)
	LOAD_STRIPE(1, Y1)
	LOAD_STRIPE(2, Y2)
	LOAD_STRIPE(3, Y3)
	LOAD_STRIPE(4, Y4)
	LOAD_STRIPE(5, Y5)
	LOAD_STRIPE(6, Y6)
	LOAD_STRIPE(7, Y7)
	TRANSPOSE
	ACCUMULATE(Z0, SUM1)
	ACCUMULATE(Z1, SUM2)
	ACCUMULATE(Z2, SUM3)
	ACCUMULATE(Z3, SUM4)
	VPADDQ    STRIPE, NEXT, NEXT
	VPSUBQ    STRIPE, LEFT, K1, LEFT
	VPCMPUQ   $5, STRIPE, LEFT, K1
	KORTESTB  K1, K1
	JNZ       nextStripe

	VPROLQ    $1, SUM1, Z0
	VPROLQ    $7, SUM2, Z1
	VPROLQ    $12, SUM3, Z2
	VPROLQ    $18, SUM4, Z3
	VPADDQ    Z1, Z0, Z0
	VPADDQ    Z3, Z2, Z2
	VPADDQ    Z2, Z0, Z0
	MERGE_SUM(SUM1)
	MERGE_SUM(SUM2)
	MERGE_SUM(SUM3)
	MERGE_SUM(SUM4)
	VMOVDQA64 Z0, K2, HASHES

tail:
	VPADDQ LENGTHS, HASHES, HASHES
	MOVL   $-1, R8
	LOAD_TAIL(0, Y0)
	LOAD_TAIL(1, Y1)
	LOAD_TAIL(2, Y2)
	LOAD_TAIL(3, Y3)
	LOAD_TAIL(4, Y4)
	LOAD_TAIL(5, Y5)
	LOAD_TAIL(6, Y6)
	LOAD_TAIL(7, Y7)
	TRANSPOSE
	AT_LEAST($8, halfWord)
	MIX_WORD(Z1)
	AT_LEAST($16, halfWord)
	MIX_WORD(Z2)
	AT_LEAST($24, halfWord)
	MIX_WORD(Z3)

halfWord:
	BROADCAST($7, Z5)
	VPANDQ  Z5, LEFT, LEFT
	AT_LEAST($4, bytes)
	VPSLLQ  $32, Z0, Z4
	VPSRLQ  $32, Z4, Z4
	VPSRLQ  $32, Z0, K1, Z0
	VPSUBQ  Z5, LEFT, K1, LEFT
	VPMULLQ PRIME1, Z4, Z4
	VPXORQ  HASHES, Z4, Z4
	VPROLQ  $23, Z4, Z4
	VPMULLQ PRIME2, Z4, Z4
	VPADDQ  PRIME3, Z4, K1, HASHES

bytes:
	AT_LEAST($1, avalanche)
	MIX_BYTE
	AT_LEAST($2, avalanche)
	MIX_BYTE
	AT_LEAST($3, avalanche)
	MIX_BYTE

avalanche:
	XORSHIFT(33)
	VPMULLQ   PRIME2, HASHES, HASHES
	XORSHIFT(29)
	VPMULLQ   PRIME3, HASHES, HASHES
	XORSHIFT(32)
	MOVQ      hashes+0(FP), DI
	VMOVDQU64 HASHES, (DI)
	VZEROUPPER
	MOVB      $1, done+24(FP)
	RET

tooLong:
	VZEROUPPER
	MOVB $0, done+24(FP)
	RET
