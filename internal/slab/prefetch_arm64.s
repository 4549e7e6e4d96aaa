#include "textflag.h"

// func prefetch(p unsafe.Pointer)
TEXT ·prefetch(SB), NOSPLIT, $0-8
	MOVD p+0(FP), R0
	PRFM (R0), PLDL1KEEP
	RET

// func prefetchAll(words *uint64, indexes []int)
TEXT ·prefetchAll(SB), NOSPLIT, $0-32
	MOVD words+0(FP), R0
	MOVD indexes_base+8(FP), R1
	MOVD indexes_len+16(FP), R2
	CBZ  R2, done

next:
	MOVD.P 8(R1), R3
	ADD    R3<<3, R0, R3
	PRFM   (R3), PLDL1KEEP
	SUB    $1, R2
	CBNZ   R2, next

done:
	RET

// func prefetchEach(words []*uint64)
TEXT ·prefetchEach(SB), NOSPLIT, $0-24
	MOVD words_base+0(FP), R1
	MOVD words_len+8(FP), R2
	CBZ  R2, done

next:
	MOVD.P 8(R1), R3
	PRFM   (R3), PLDL1KEEP
	SUB    $1, R2
	CBNZ   R2, next

done:
	RET

// func prefetchAddresses(addresses []Address)
TEXT ·prefetchAddresses(SB), NOSPLIT, $0-24
	JMP ·prefetchEach(SB)
