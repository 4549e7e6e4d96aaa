//go:build !race

#include "go_asm.h"
#include "textflag.h"

#define BROADCAST(n, z) \
	MOVQ         n, AX; \
	VPBROADCASTQ AX, z

// SCALE is value.Scale of x and n, which is below 2^32, into x.
#define SCALE(x, n) \
	VPSRLQ   $32, x, Z7; \
	VPMULUDQ n, x, x;    \
	VPMULUDQ n, Z7, Z7;  \
	VPSRLQ   $32, x, x;  \
	VPADDQ   Z7, x, x;   \
	VPSRLQ   $32, x, x

#define XORSHIFT(n, x) \
	VPSRLQ $n, x, Z7; \
	VPXORQ Z7, x, x

#define BUCKETS      Z16
#define FINGERPRINTS Z17
#define EXTRA        Z18
#define LOWEST       Z19 // the lowest fingerprint
#define UNIT         Z20 // as in layer.reflect
#define LOW_BITS     Z21 // the bits below it
#define GOLDEN       Z22
#define MIX1         Z23
#define MIX2         Z24

// func Locate(l *Layer, hashes *[Group]uint64, n int, spots *Spots)
TEXT ·Locate(SB), NOSPLIT, $0-32
	MOVQ         l+0(FP), BX
	MOVQ         hashes+8(FP), SI
	MOVQ         spots+24(FP), DI
	XORL         CX, CX
	VPBROADCASTQ Layer_Buckets(BX), BUCKETS
	VPBROADCASTQ Layer_Fingerprints(BX), FINGERPRINTS
	VPBROADCASTQ Layer_Extra(BX), EXTRA
	BROADCAST($1, Z0)
	VPSLLVQ      EXTRA, Z0, LOWEST
	VPSLLVQ.BCST Layer_Level(BX), Z0, UNIT
	VPSUBQ       Z0, UNIT, LOW_BITS
	BROADCAST($0x9e3779b97f4a7c15, GOLDEN)
	BROADCAST($0xbf58476d1ce4e5b9, MIX1)
	BROADCAST($0x94d049bb133111eb, MIX2)

next:
	// Z0 becomes the first bucket, Z1 the fingerprint and Z2 the pivot.
	VMOVDQU64 (SI)(CX*8), Z0
	VPMULLQ   GOLDEN, Z0, Z1
	SCALE(Z0, BUCKETS)
	SCALE(Z1, FINGERPRINTS)
	VPADDQ    LOWEST, Z1, Z1
	VPSRLVQ   EXTRA, Z1, Z2
	XORSHIFT(30, Z2)
	VPMULLQ   MIX1, Z2, Z2
	XORSHIFT(27, Z2)
	VPMULLQ   MIX2, Z2, Z2
	XORSHIFT(31, Z2)
	SCALE(Z2, BUCKETS)

	// Z3 becomes the second bucket.
	VPORQ    UNIT, Z2, Z3
	VPANDNQ  Z3, LOW_BITS, Z3
	VPANDNQ  Z0, LOW_BITS, Z4
	VPSUBQ   Z4, Z3, Z3
	VPMOVQ2M Z3, K1
	VPADDQ   BUCKETS, Z3, K1, Z3
	VPXORQ   Z0, Z2, Z2
	VPANDQ   LOW_BITS, Z2, Z2
	VPORQ    Z2, Z3, Z3

	VPMULUDQ.BCST Layer_BucketBits(BX), Z0, Z0
	VPMULUDQ.BCST Layer_BucketBits(BX), Z3, Z3
	VPMULLQ.BCST  Layer_Ones(BX), Z1, Z1
	VMOVDQU64     Z0, Spots_First(DI)(CX*8)
	VMOVDQU64     Z3, Spots_Second(DI)(CX*8)
	VMOVDQU64     Z1, Spots_Wanted(DI)(CX*8)
	ADDQ          $const_Lanes, CX
	CMPQ          CX, n+16(FP)
	JLT           next
	VZEROUPPER
	RET

// func Prefetch(l *Layer, buckets *[Group]uint64, wanted uint64)
TEXT ·Prefetch(SB), NOSPLIT, $0-24
	MOVQ  l+0(FP), BX
	MOVQ  buckets+8(FP), SI
	MOVQ  wanted+16(FP), R10
	MOVQ  Layer_Table(BX), DI
	TESTQ R10, R10
	JZ    done

	// The last load from a bucket may end in another cache line. R8 is that far from DI.
	MOVQ Layer_BucketBits(BX), R8
	SUBQ Layer_LoadBits(BX), R8
	ADDQ $63, R8
	SHRQ $3, R8
	ADDQ DI, R8

next:
	TZCNTQ     R10, CX
	MOVQ       (SI)(CX*8), AX
	SHRQ       $3, AX
	PREFETCHT0 (DI)(AX*1)
	PREFETCHT0 (R8)(AX*1)
	BLSRQ      R10, R10
	JNZ        next

done:
	RET

#define ONES      Z16
#define TOPS      Z17
#define LOAD_BITS Z18
#define SEVEN     Z19

// func Match(l *Layer, buckets, fingerprints *[Group]uint64, wanted uint64) (found uint64)
TEXT ·Match(SB), NOSPLIT, $0-40
	MOVQ         l+0(FP), BX
	MOVQ         buckets+8(FP), SI
	MOVQ         fingerprints+16(FP), DX
	MOVQ         wanted+24(FP), R10
	MOVQ         Layer_Table(BX), DI
	VPBROADCASTQ Layer_Ones(BX), ONES
	VPBROADCASTQ Layer_Tops(BX), TOPS
	VPBROADCASTQ Layer_LoadBits(BX), LOAD_BITS
	BROADCAST($7, SEVEN)
	XORL         R11, R11
	XORL         CX, CX

nextEight:
	VMOVDQU64 (SI)(CX*8), Z0
	VPXORQ    Z3, Z3, Z3
	MOVQ      Layer_BucketBits(BX), R8

nextLoad:
	// This is lanes.anyZero, into Z3. The lanes that are not wanted load nothing.
	KMOVB      R10, K1
	VPSRLQ     $3, Z0, Z1
	VPXORQ     Z2, Z2, Z2
	VPGATHERQQ (DI)(Z1*1), K1, Z2
	VPANDQ     SEVEN, Z0, Z1
	VPSRLVQ    Z1, Z2, Z2
	VPXORQ     (DX)(CX*8), Z2, Z2
	VPSUBQ     ONES, Z2, Z1
	VPANDNQ    Z1, Z2, Z2
	VPORQ      Z2, Z3, Z3
	VPADDQ     LOAD_BITS, Z0, Z0
	SUBQ       Layer_LoadBits(BX), R8
	JGT        nextLoad

	VPTESTMQ TOPS, Z3, K1
	KMOVB    K1, AX
	ANDQ     R10, AX
	SHLQ     CX, AX
	ORQ      AX, R11
	ADDQ     $const_Lanes, CX
	SHRQ     $const_Lanes, R10
	JNZ      nextEight
	VZEROUPPER
	MOVQ     R11, found+32(FP)
	RET
