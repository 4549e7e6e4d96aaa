//go:build !race

#include "go_asm.h"
#include "textflag.h"

// The functions keep the Table in BX, its words in DI, the Spots in SI, and in CX the
// number of the first of the eight hashes in hand. Z7 is scratch.
#define BUCKETS      Z16
#define FINGERPRINTS Z17
#define WIDTH        Z18
#define ONE          Z19
#define SEVEN        Z20
#define MIX1         Z21
#define MIX2         Z22
#define FIFTEEN      Z23
#define SIXTEEN      Z24
#define NOW          Z25
#define TO_OLDEST    Z26 // numbers a tick from the oldest that is live now

#define BROADCAST(n, z) \
	MOVQ         n, AX; \
	VPBROADCASTQ AX, z

#define SETUP \
	MOVQ         t+0(FP), BX;                          \
	MOVQ         Table_Words(BX), DI;                  \
	VPBROADCASTQ Table_Buckets(BX), BUCKETS;           \
	VPBROADCASTQ Table_Fingerprints(BX), FINGERPRINTS; \
	VPBROADCASTQ Table_Width(BX), WIDTH;               \
	BROADCAST($1, ONE);                                \
	BROADCAST($7, SEVEN);                              \
	BROADCAST($0xbf58476d1ce4e5b9, MIX1);              \
	BROADCAST($0x94d049bb133111eb, MIX2);              \
	XORL         CX, CX

// SCALE is value.Scale of x and n, which is below 2^32, into result.
#define SCALE(x, n, result) \
	VPSRLQ   $32, x, Z7;          \
	VPMULUDQ n, x, result;        \
	VPMULUDQ n, Z7, Z7;           \
	VPSRLQ   $32, result, result; \
	VPADDQ   Z7, result, result;  \
	VPSRLQ   $32, result, result

#define XORSHIFT(n, x) \
	VPSRLQ $n, x, Z7; \
	VPXORQ Z7, x, x

// OTHER_BUCKET is table.otherBucket. x has the fingerprint before, and the result after.
#define OTHER_BUCKET(bucket, x) \
	XORSHIFT(30, x);       \
	VPMULLQ  MIX1, x, x;   \
	XORSHIFT(27, x);       \
	VPMULLQ  MIX2, x, x;   \
	XORSHIFT(31, x);       \
	SCALE(x, BUCKETS, x);  \
	VPORQ    ONE, x, x;    \
	VPSUBQ   bucket, x, x; \
	VPMOVQ2M x, K1;        \
	VPADDQ   BUCKETS, x, K1, x

// FIRST_START turns a block's first word into the bit at which its first bucket starts.
#define FIRST_START(x) \
	VPADDQ.BCST Table_StampWords(BX), x, x; \
	VPSLLQ      $6, x, x

// START turns a bucket into the bit at which it starts.
#define START(firstStart, x) \
	VPMULUDQ.BCST Table_BucketBits(BX), x, x; \
	VPADDQ        firstStart, x, x

#define GATHER(address, result) \
	KXNORB     K0, K0, K1;             \
	VPXORQ     result, result, result; \
	VPGATHERQQ address, K1, result

// LOAD is window's load, from that many bytes after the start of a bucket.
#define LOAD(start, offset, result) \
	VPSRLQ  $3, start, Z7;            \
	GATHER(offset(DI)(Z7*1), result); \
	VPANDQ  SEVEN, start, Z7;         \
	VPSRLVQ Z7, result, result

// func Locate(t *Table, hashes *[Group]uint64, n int, spots *Spots)
TEXT ·Locate(SB), NOSPLIT, $0-32
	SETUP
	MOVQ         hashes+8(FP), DX
	MOVQ         spots+24(FP), SI
	VPBROADCASTQ Table_Blocks(BX), Z6

next:
	// Z1 becomes the block, Z2 bucket A, and Z3 the fingerprint and then bucket B.
	VMOVDQU64     (DX)(CX*8), Z0
	SCALE(Z0, Z6, Z1)
	VPMULLQ       Z6, Z0, Z0
	SCALE(Z0, BUCKETS, Z2)
	VPMULLQ       BUCKETS, Z0, Z0
	SCALE(Z0, FINGERPRINTS, Z3)
	VPADDQ        ONE, Z3, Z3
	VPMULUDQ.BCST Table_BlockWords(BX), Z1, Z1
	VMOVDQU64     Z1, Spots_Block(SI)(CX*8)
	VMOVDQU64     Z2, Spots_A(SI)(CX*8)
	VMOVDQU64     Z3, Spots_Fingerprint(SI)(CX*8)
	OTHER_BUCKET(Z2, Z3)
	VMOVDQU64     Z3, Spots_B(SI)(CX*8)
	FIRST_START(Z1)
	START(Z1, Z2)
	START(Z1, Z3)
	VMOVDQU64     Z2, Spots_StartA(SI)(CX*8)
	VMOVDQU64     Z3, Spots_StartB(SI)(CX*8)
	ADDQ          $const_Lanes, CX
	CMPQ          CX, n+16(FP)
	JLT           next
	VZEROUPPER
	RET

// func Prefetch(t *Table, starts *[Group]uint64, wanted uint64)
TEXT ·Prefetch(SB), NOSPLIT, $0-24
	MOVQ  t+0(FP), BX
	MOVQ  starts+8(FP), SI
	MOVQ  wanted+16(FP), R10
	MOVQ  Table_Words(BX), DI
	TESTQ R10, R10
	JZ    done

next:
	TZCNTQ     R10, CX
	MOVQ       (SI)(CX*8), AX
	SHRQ       $3, AX
	PREFETCHT0 (DI)(AX*1)
	PREFETCHT0 9(DI)(AX*1)
	BLSRQ      R10, R10
	JNZ        next

done:
	RET

// SURVEY_SLOT takes the lowest tick of Z2 and the lowest fingerprint of Z3, and shifts them out.
// An entry is live if it is not empty, and if its tick's number is below Z1. It adds to the
// lanes in K4 those where that entry has the fingerprint in Z4, and keeps in K5 only those where it is live.
#define SURVEY_SLOT \
	VPADDQ   TO_OLDEST, Z2, Z5;    \
	VPANDQ   FIFTEEN, Z5, Z5;      \
	VPCMPUQ  $1, Z1, Z5, K2;       \
	VPANDQ   FINGERPRINTS, Z3, Z5; \
	VPCMPEQQ Z4, Z5, K2, K3;       \
	VPTESTMQ Z5, Z5, K2, K2;       \
	KORB     K3, K4, K4;           \
	KANDB    K2, K5, K5;           \
	VPSRLQ   $4, Z2, Z2;           \
	VPSRLVQ  WIDTH, Z3, Z3

// SURVEY_BUCKET makes Z1 the number of ticks that have not expired on the bucket's page
// of 128, which is 16 less ticksPassed, and then surveys the slots.
#define SURVEY_BUCKET(buckets, starts) \
	VMOVDQU64 buckets(SI)(CX*8), Z0;         \
	VPSRLQ    $7, Z0, Z0;                    \
	VPADDQ    Spots_Block(SI)(CX*8), Z0, Z0; \
	GATHER((DI)(Z0*8), Z1);                  \
	VPMINUQ   NOW, Z1, Z1;                   \
	VPSUBQ    Z1, NOW, Z1;                   \
	VPMINUQ   SIXTEEN, Z1, Z1;               \
	VPSUBQ    Z1, SIXTEEN, Z1;               \
	VMOVDQU64 starts(SI)(CX*8), Z0;          \
	LOAD(Z0, 0, Z2);                         \
	LOAD(Z0, 2, Z3);                         \
	SURVEY_SLOT;                             \
	SURVEY_SLOT;                             \
	SURVEY_SLOT;                             \
	SURVEY_SLOT

// func Survey(t *Table, spots *Spots, n int, now uint64) (live, free uint64)
TEXT ·Survey(SB), NOSPLIT, $0-48
	SETUP
	MOVQ   spots+8(FP), SI
	BROADCAST($15, FIFTEEN)
	BROADCAST($16, SIXTEEN)
	BROADCAST(now+24(FP), NOW)
	BROADCAST($12, TO_OLDEST)
	VPSUBQ NOW, TO_OLDEST, TO_OLDEST
	XORL   R10, R10
	XORL   R11, R11

next:
	VMOVDQU64 Spots_Fingerprint(SI)(CX*8), Z4
	KXORB     K0, K0, K4
	KXNORB    K0, K0, K5
	SURVEY_BUCKET(Spots_A, Spots_StartA)
	SURVEY_BUCKET(Spots_B, Spots_StartB)
	KMOVB     K4, AX
	SHLQ      CX, AX
	ORQ       AX, R10
	KNOTB     K5, K5
	KMOVB     K5, AX
	SHLQ      CX, AX
	ORQ       AX, R11
	ADDQ      $const_Lanes, CX
	CMPQ      CX, n+16(FP)
	JLT       next
	VZEROUPPER
	MOVQ      R10, live+32(FP)
	MOVQ      R11, free+40(FP)
	RET

// FIND_MOVE takes the lowest fingerprint of Z3, which is in a slot of bucket Z2, and shifts it out.
#define FIND_MOVE(slot) \
	VPANDQ    FINGERPRINTS, Z3, Z4; \
	VPSRLVQ   WIDTH, Z3, Z3;        \
	OTHER_BUCKET(Z2, Z4);           \
	START(Z1, Z4);                  \
	VMOVDQU64 Z4, (slot*8*const_Group)(DX)(CX*8)

// func FindMoves(t *Table, spots *Spots, n int, moves *Moves)
TEXT ·FindMoves(SB), NOSPLIT, $0-32
	SETUP
	MOVQ spots+8(FP), SI
	MOVQ moves+24(FP), DX

next:
	VMOVDQU64 Spots_StartA(SI)(CX*8), Z0
	VMOVDQU64 Spots_Block(SI)(CX*8), Z1
	VMOVDQU64 Spots_A(SI)(CX*8), Z2
	LOAD(Z0, 2, Z3)
	FIRST_START(Z1)
	FIND_MOVE(0)
	FIND_MOVE(1)
	FIND_MOVE(2)
	FIND_MOVE(3)
	ADDQ      $const_Lanes, CX
	CMPQ      CX, n+16(FP)
	JLT       next
	VZEROUPPER
	RET
